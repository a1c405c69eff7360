import gc
import logging
import zlib

from mpi4py import MPI
from wems_dolfinx.fem.compiler import load_kernels
from wems_dolfinx.linalg.communicator import Communicator
from wems_dolfinx.solver.choice import COSTS

import pytest
from dolfinx import jit
from hypothesis import HealthCheck, Phase, settings

COMM = MPI.COMM_WORLD

# Every rank must draw the same examples, and none may stop early to shrink one.
settings.register_profile(
    "seeded",
    derandomize=True,
    database=None,
    deadline=None,
    phases=[Phase.explicit, Phase.generate],
    suppress_health_check=list(HealthCheck),
)
settings.load_profile("seeded")
# The tests spend much of their time on compiling forms for tiny meshes.
jit.DOLFINX_DEFAULT_JIT_OPTIONS["cffi_extra_compile_args"] = ["-O1", "-g0"], ""


def pytest_addoption(parser):
    parser.addoption("--few", action="store_true", help="a quarter of each test's cases")
    parser.addoption("--quick", action="store_true", help="those, but for the `slow` tests")
    parser.addoption("--rest", action="store_true", help="all that --quick leaves out")
    parser.addoption("--half", type=int, choices=[0, 1], help="every other case")


def few_of(items):
    """Choose by a checksum of the names: alike on all ranks, and mixed across the parameters."""
    cases = {}
    for item in sorted(items, key=lambda item: zlib.crc32(item.nodeid.encode())):
        cases.setdefault(item.nodeid.partition("[")[0], []).append(item)
    kept = {item for each in cases.values() for item in each[::4]}
    return [item for item in items if item in kept]


def pytest_collection_modifyitems(config, items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    if config.getoption("--few"):
        items[:] = few_of(items)
    if config.getoption("--quick") or config.getoption("--rest"):
        quick = {item for item in few_of(items) if not item.get_closest_marker("slow")}
        items[:] = [item for item in items if (item in quick) == config.getoption("--quick")]
    if config.getoption("--half") is not None:
        items[:] = items[config.getoption("--half") :: 2]
    gc.freeze()  # keeps the collection after each test short


@pytest.fixture(autouse=True)
def in_step():
    """Free DOLFINx's objects at the same point on all ranks."""
    gc.disable()
    yield
    gc.collect(1)  # the objects of this test and of the one before
    COMM.Barrier()


@pytest.hookimpl(wrapper=True)
def pytest_runtest_makereport(item):
    """A rank that fails alone would leave the others waiting, so a failure ends an MPI run."""
    report = yield
    if report.failed and COMM.size > 1:
        item.config.get_terminal_writer().line(f"\nFAILED {item.nodeid}\n{report.longreprtext}")
        item.config.get_terminal_writer().flush()
        COMM.Abort(1)
    return report


@pytest.fixture
def folder(tmp_path):
    """One temporary folder for all ranks."""
    return COMM.bcast(tmp_path)


@pytest.fixture
def log_text(caplog):
    """Return a function that gives the text of rank 0's log."""
    caplog.set_level(logging.INFO, "wems_dolfinx")
    return lambda: COMM.bcast(caplog.text)


@pytest.fixture(autouse=True)
def iterative_however_small(request, monkeypatch):
    """Let a tiny mesh stand for a large one, unless the test is marked `as_shipped`."""
    if not request.node.get_closest_marker("as_shipped"):
        monkeypatch.setattr("wems_dolfinx.problems.client.suits_direct", lambda *_: False)


@pytest.fixture(params=["direct", "iterative"])
def both_solvers(request, iterative_however_small, monkeypatch):
    """Run a test as a small problem does, and as a large one."""
    is_direct = request.param == "direct"
    monkeypatch.setattr("wems_dolfinx.problems.client.suits_direct", lambda *_: is_direct)
    return request.param


@pytest.fixture
def slow_aggregation(monkeypatch):
    """Make an iteration of the incomplete engine count as so costly that it gives way at once."""
    monkeypatch.setitem(COSTS, "incomplete", COSTS["incomplete"]._replace(iteration=1e4))


@pytest.fixture(scope="session")
def kernels():
    """Compile or load the kernels, for a test that calls them without a problem."""
    load_kernels(Communicator.of(COMM))
