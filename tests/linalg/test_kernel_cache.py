"""The cache of the compiled kernels."""

import os
import re
import shutil

import pytest

from helpers import ROOT, finish, launch

pytestmark = pytest.mark.serial

# A package with our way of declaring kernels, but with few enough to compile them many times.
SOURCES = {
    "unused.py": "NOTHING = 1\n",
    "tools.py": """
from .kernels.jit import helper

SHIFT = 1

@helper
def scaled(x):
    return 10 * x
""",
    "main.py": """
from __future__ import annotations
from . import unused
from .kernels.jit import compile_kernels, kernel
from .tools import SHIFT, scaled

@kernel
def answer(x: int) -> int:
    return scaled(x) + SHIFT
""",
}
ASK = "from toy.main import *; compile_kernels(); print(answer(2), bool(answer.stats.cache_hits))"


class Toy:
    def __init__(self, folder):
        self.folder = folder
        self.package = folder / "toy"
        (self.package / "kernels").mkdir(parents=True)
        shutil.copy(ROOT / "wems_dolfinx/linalg/jit.py", self.package / "kernels")
        for name, text in SOURCES.items():
            (self.package / name).write_text(text)
        self.environment = {"NUMBA_CACHE_DIR": ""}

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


def test_the_cache_serves_until_something_that_a_kernel_uses_has_changed(tmp_path):
    toy = Toy(tmp_path)
    toy.environment["NUMBA_CACHE_DIR"] = str(tmp_path / "chosen")
    assert toy.ask() == (21, False)
    toy.edit("unused.py", "1", "2")
    assert toy.ask() == (21, True)
    toy.edit("tools.py", "SHIFT = 1", "SHIFT = 2")
    assert toy.ask() == (22, False)
    toy.edit("tools.py", "10", "20")
    assert toy.ask() == (42, False)
    toy.edit("kernels/jit.py", '"nsz"', '"afn"')
    assert toy.ask() == (42, False)
    assert not list(toy.package.rglob("*.nbi"))


def test_a_kernel_runs_where_no_cache_can_be_written(tmp_path):
    toy = Toy(tmp_path)
    (blocked := toy.package / "__pycache__").touch()  # not even root can write below a file
    toy.environment |= dict.fromkeys(("HOME", "XDG_CACHE_HOME"), str(blocked / "home"))
    assert toy.ask() == (21, False)
    assert toy.ask() == (21, False)


def test_two_kinds_of_processor_save_a_kernel_under_two_names(tmp_path):
    code = "from wems_dolfinx.linalg import jit, sparse; "
    code += "jit.compile_kernels(lambda _: [sparse.row_sizes])"
    names = []
    for folder, processor in (("own", {}), ("other", {"NUMBA_CPU_NAME": "generic"})):
        variables = processor | {"NUMBA_CACHE_DIR": os.fspath(tmp_path / folder)}
        assert finish(launch("-c", code, env=variables))[0] == 0
        names.append({path.name for path in (tmp_path / folder).rglob("*.nbc")})
    assert len(names[0]) == len(names[1]) == 1
    assert names[0] != names[1]
