"""The caches of compiled code, wherever they can be kept."""

import os
import re
import shutil

import pytest

from helpers import ROOT, finish, launch

pytestmark = pytest.mark.serial

# A package with our way of declaring kernels, but with few enough to compile them many times.
SOURCES = {
    "constants.py": "SHIFT = 1\n",
    "unused.py": "NOTHING = 1\n",
    "tools.py": """
from .kernels.jit import helper

@helper
def scaled(x):
    return 10 * x
""",
    "main.py": """
from . import unused
from .constants import SHIFT
from .kernels.jit import kernel
from .tools import scaled

@kernel
def answer(x: int) -> int:
    return scaled(x) + SHIFT
""",
}
ASK = "from toy.main import answer; print(answer(2), bool(answer.stats.cache_hits))"


class Toy:
    def __init__(self, folder):
        self.folder = folder
        self.package = folder / "toy"
        self.temporary = folder / "temporary"
        self.temporary.mkdir()
        (self.package / "kernels").mkdir(parents=True)
        for name in ("jit.py", "cache.py", "folders.py"):
            shutil.copy(ROOT / "wems_dolfinx/kernels" / name, self.package / "kernels")
        for name, text in SOURCES.items():
            (self.package / name).write_text(text)
        self.environment = {"NUMBA_CACHE_DIR": "", "TMPDIR": str(self.temporary)}

    def ask(self, preamble=""):
        """Return the kernel's answer in a new process, and whether it came from the cache."""
        code, output = finish(
            launch("-B", "-c", preamble + ASK, cwd=self.folder, env=self.environment)
        )
        assert code == 0, output
        answer, cached = re.search(r"^(\d+) (True|False)$", output, re.MULTILINE).groups()
        return int(answer), cached == "True"

    def edit(self, name, old, new):
        """Change a file, but neither its size nor its time."""
        path = self.package / name
        before = path.stat()
        path.write_text(path.read_text().replace(old, new))
        os.utime(path, ns=(before.st_atime_ns, before.st_mtime_ns))

    def block_the_usual_places(self):
        blocked = self.package / "__pycache__"
        blocked.touch()
        self.environment |= unusable_home(blocked)


def unusable_home(file):
    """Return variables that put the home folder below a file, where not even root can write."""
    return dict.fromkeys(("HOME", "XDG_CACHE_HOME", "XDG_CONFIG_HOME"), str(file / "home"))


def test_the_cache_serves_until_something_that_a_kernel_uses_has_changed(tmp_path):
    toy = Toy(tmp_path)
    toy.environment["NUMBA_CACHE_DIR"] = str(tmp_path / "chosen")
    assert toy.ask() == (21, False)
    toy.edit("unused.py", "1", "2")
    assert toy.ask() == (21, True)
    toy.edit("constants.py", "1", "2")
    assert toy.ask() == (22, False)
    toy.edit("tools.py", "10", "20")
    assert toy.ask() == (42, False)
    toy.edit("kernels/jit.py", '"nsz"', '"afn"')
    assert toy.ask() == (42, False)
    assert toy.ask("import llvmlite; import numba; llvmlite.__version__ = '99'; ") == (42, False)
    assert len(list((tmp_path / "chosen").rglob("*.nbi"))) == 4  # of five
    assert not list(toy.package.rglob("*.nbi"))


def test_kernels_are_cached_privately_where_the_usual_places_cannot_be_written(tmp_path):
    toy = Toy(tmp_path)
    toy.block_the_usual_places()
    assert toy.ask() == (21, False)
    assert toy.ask() == (21, True)
    (private,) = toy.temporary.iterdir()
    assert private.stat().st_mode & 0o777 == 0o700
    private.chmod(0o777)
    assert toy.ask() == (21, False)
    assert list(toy.temporary.iterdir()) == [private]


def test_a_kernel_runs_although_the_disk_is_too_full_to_save_it(tmp_path):
    limit = "import resource; resource.setrlimit(resource.RLIMIT_FSIZE, (100, 100)); "
    assert Toy(tmp_path).ask(limit) == (21, False)


def test_a_problem_is_solved_without_a_home_folder(tmp_path):
    (tmp_path / "file").touch()
    environment = unusable_home(tmp_path / "file") | {"TMPDIR": str(tmp_path)}
    script = """
from helpers import *
a, L, bcs = standard("interval")
assert gap(wems.MultiscaleProblem(a, L, bcs=bcs).solve(), fine_solution(a, L, bcs)) < 1e-10
"""
    code, output = finish(launch("-c", script, ranks=2, env=environment))
    assert code == 0, output
    assert list(tmp_path.glob("wems_dolfinx-*/fenics/*.cached"))
