"""`./run` chooses and keeps its environment. Small scripts stand in for Python and conda."""

import re
import shutil
import subprocess
import tomllib

import pytest

from helpers import ROOT

pytestmark = pytest.mark.serial

TOOLS = "bash", "cat", "cksum", "cp", "dirname", "mkdir", "printenv", "readlink", "rm"
PYTHON = """
case "$*" in
  "-m venv --clear "*) rm -rf "$4"; mkdir -p "$4/bin"; cp "$0" "$4/bin/python" ;;
  "-m pip "*) echo "pip ${*: -1}" >>"$CALLS" ;;
  *purelib*) dirname "$0" ;;
  *"import mpi4py"*) [ -n "${HAS_DOLFINX:-}" ] ;;
  *find_spec*) [ -n "${HAS_DOLFINX:-}" ] && echo "$0" ;;
esac
"""
INSTALLER = """
[ -z "${OFFLINE:-}" ] || exit 1
echo "${0##*/} ${7##*/}" >>"$CALLS"
mkdir "$5" "$5/bin" "$5/conda-meta"
cp "${0%/*}/python3" "$5/bin/python"
"""


class Machine:
    def __init__(self, folder, *installers):
        self.folder = folder = folder.resolve()
        self.checkout, self.venv = folder / "checkout", folder / "checkout/.venv"
        self.checkout.mkdir()
        for name in ("run", "pyproject.toml", "constraints.txt", "environment.yml"):
            shutil.copy(ROOT / name, self.checkout)
        (tools := folder / "tools").mkdir()
        for name in TOOLS:
            (tools / name).symlink_to(shutil.which(name))
        scripts = {"python3": PYTHON, "cc": "", "uname": "echo Linux x86_64"}
        for name, text in (scripts | dict.fromkeys(installers, INSTALLER)).items():
            (tools / name).write_text(f"#!{shutil.which('bash')}\n{text}")
            (tools / name).chmod(0o755)

    def run(self, command="checkout/run", code=0, **variables):
        """Return the installations that a run has made. `said` keeps its messages."""
        (calls := self.folder / "calls").write_text("")
        variables |= {"PATH": str(self.folder / "tools"), "CALLS": str(calls)}
        done = subprocess.run(
            [command, "printenv", "VIRTUAL_ENV"],
            cwd=self.folder,
            env=variables,
            capture_output=True,
            text=True,
        )
        self.said = done.stderr
        assert (done.returncode, done.stdout) == (code, "" if code else f"{self.venv}\n"), self.said
        return calls.read_text().replace(str(self.checkout), ".").splitlines()


@pytest.mark.parametrize("installers", [("micromamba", "conda"), ("mamba", "conda"), ("conda",)])
def test_the_first_installer_creates_the_environment_once(tmp_path, installers):
    machine = Machine(tmp_path, *installers)
    assert machine.run() == [f"{installers[0]} environment.yml", "pip .[dev]"]
    assert machine.run() == []
    with (machine.checkout / "environment.yml").open("a") as file:
        file.write("  - sympy\n")
    assert len(machine.run()) == 2


def test_an_active_dolfinx_comes_first_even_if_it_comes_later(tmp_path):
    machine = Machine(tmp_path, "micromamba")
    machine.run()
    assert machine.run(HAS_DOLFINX="1") == ["pip .[dev]"]
    assert not (machine.venv / "conda-meta").exists()
    assert machine.run(HAS_DOLFINX="1") == machine.run() == []


def test_without_an_installer_the_wheel_is_taken_and_named(tmp_path):
    machine = Machine(tmp_path)
    assert machine.run() == ["pip .[binary,dev]"]
    assert re.search("neither micromamba.*third party's wheel", machine.said)


def test_the_wheel_can_be_chosen_and_a_failure_names_it(tmp_path):
    machine = Machine(tmp_path, "micromamba")
    machine.run(code=1, OFFLINE="1")
    assert "WEMS_STACK=wheel" in machine.said
    machine.run(code=1, WEMS_STACK="whell")
    assert machine.run(WEMS_STACK="wheel") == ["pip .[binary,dev]"]
    assert machine.run() == []


def test_the_environment_of_an_earlier_release_is_replaced(tmp_path):
    machine = Machine(tmp_path, "micromamba")
    (machine.venv / "bin").mkdir(parents=True)
    shutil.copy(machine.folder / "tools/python3", machine.venv / "bin/python")
    files = [machine.checkout / name for name in ("pyproject.toml", "constraints.txt")]
    checksum = subprocess.check_output("cksum", input=b"".join(f.read_bytes() for f in files))
    (machine.venv / "stamp").write_text(f"{machine.checkout} {checksum.decode()}")
    (machine.venv / "pyvenv.cfg").touch()
    assert machine.run()[0] == "micromamba environment.yml"
    assert not (machine.venv / "pyvenv.cfg").exists()


def test_a_folder_with_a_space_in_its_name_gets_the_wheel(tmp_path):
    (tmp_path / "my work").mkdir()
    assert Machine(tmp_path / "my work", "micromamba").run() == ["pip .[binary,dev]"]


@pytest.mark.parametrize(
    "command", ["./absolute", "bin/relative", "./chain", "linked/run", "deep/down/relative"]
)
def test_run_finds_its_checkout_through_symbolic_links(tmp_path, command):
    machine = Machine(tmp_path, "micromamba")
    machine.run()
    links = {
        "absolute": machine.checkout / "run",
        "bin/relative": "../checkout/run",
        "chain": "bin/relative",
        "linked": "checkout",
        "deep/down": "../bin",
    }
    for name, target in links.items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).symlink_to(target)
    assert machine.run(command, CDPATH=str(tmp_path)) == []


def test_the_environment_meets_the_requirements_of_the_package():
    """Otherwise pip would replace one of conda's packages."""
    listed = re.findall(r"^  - (\S+)", (ROOT / "environment.yml").read_text(), re.MULTILINE)
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    assert set(project["dependencies"]) <= set(listed)
