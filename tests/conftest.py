import gc

import pytest
from hypothesis import HealthCheck, Phase, settings

from helpers import COMM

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


def pytest_collection_modifyitems(items):
    if COMM.size > 1:
        items[:] = [item for item in items if not item.get_closest_marker("serial")]
    gc.freeze()  # keeps the collection after each test short


@pytest.fixture(autouse=True)
def in_step():
    """Free DOLFINx's objects at the same point on all ranks."""
    gc.disable()
    yield
    gc.collect()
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
