"""How runs end when something goes wrong, and what importing the package does."""

import signal
import subprocess
import time

from wems_dolfinx.files import replacing

import pytest

from helpers import COMM, ROOT, finish, launch

pytestmark = pytest.mark.serial

SOLVE = """
from helpers import *
a, L, bcs = standard()
problem = wems.MultiscaleProblem(a, L, bcs=bcs, coarse=3)
problem.solve()
print("solved", flush=True)
"""


def test_an_exception_on_one_rank_ends_the_run():
    script = SOLVE + "assert COMM.rank != 1, 'only here'\nproblem.solve()"
    code, output = finish(launch("-c", script, ranks=2), timeout=90)
    assert code != 0
    assert "only here" in output


def test_ctrl_c_ends_the_run():
    process = launch("-c", SOLVE + "while True: problem.solve(rtol=1e-8)", ranks=2)
    assert "solved" in process.stdout.readline()
    time.sleep(0.5)
    process.send_signal(signal.SIGINT)
    assert "KeyboardInterrupt" in finish(process, timeout=20)[1]


def test_a_missing_compiler_is_named_and_ends_all_ranks(tmp_path):
    environment = {"CC": "no-such-compiler", "XDG_CACHE_HOME": str(tmp_path)}
    code, output = finish(launch("-c", SOLVE, ranks=2, env=environment), timeout=60)
    assert code != 0
    assert "no-such-compiler" in output


@pytest.mark.parametrize(
    ("preamble", "words"),
    [
        ("sys.modules['dolfinx'] = None", "[binary]"),
        ("sys.modules['dolfinx'] = types.SimpleNamespace(__version__='0.5.2')", "this is 0.5.2"),
        ("sys.version_info = (3, 11, 7)", "Python 3.12 or later"),
    ],
)
def test_a_wrong_stack_is_named(preamble, words):
    output = finish(launch("-c", f"import sys, types; {preamble}; import wems_dolfinx"))[1]
    assert words in output.splitlines()[-1]


def test_importing_is_silent_and_sets_no_petsc_option():
    script = "import wems_dolfinx; from petsc4py import PETSc; assert not PETSc.Options().getAll()"
    assert finish(launch("-c", script)) == (0, "")


def test_progress_shows_on_a_terminal_only():
    loop = "from wems_dolfinx.monitoring import progress; from mpi4py import MPI; import time\n"
    loop += "for _ in progress(MPI.COMM_WORLD, range(8), 8, 'basis'): time.sleep(0.1)"
    assert finish(launch("-c", loop)) == (0, "")
    terminal = f"import pty, sys; pty.spawn([sys.executable, '-c', {loop!r}])"
    assert (
        "basis"
        in finish(
            launch(
                "-c",
                terminal,
                env={"TQDM_NCOLS": "80", "TQDM_NROWS": "24"},
                stdin=subprocess.DEVNULL,
            )
        )[1]
    )


def test_an_unwritable_path_is_reported_before_the_work(tmp_path):
    (tmp_path / "file").touch()
    flags = "--fine", "100000", "--picture", tmp_path / "file" / "u.png"
    code, output = finish(launch(ROOT / "demos/example1_cellular.py", *flags), timeout=60)
    assert code == 2
    assert "Cannot write" in output


def test_an_interrupted_write_keeps_the_good_file(tmp_path):
    path = tmp_path / "result.csv"
    path.write_text("good")
    with pytest.raises(KeyboardInterrupt), replacing(path, COMM) as draft:
        draft.write_text("half")
        assert path.read_text() == "good"
        raise KeyboardInterrupt
    assert [p.read_text() for p in tmp_path.iterdir()] == ["good"]
