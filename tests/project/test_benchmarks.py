"""The race of the benchmarks, on a tiny mesh."""

import math

from mpi4py import MPI  # noqa: F401 - the binary DOLFINx needs it first

import numpy as np
import pytest
from petsc4py import PETSc

import adjoints
import peers
import publish
import race
import referee
import shortcuts
from helpers import ROOT
from jobs import job

pytestmark = pytest.mark.serial


@pytest.fixture(scope="module")
def system(tmp_path_factory):
    folder = str(tmp_path_factory.mktemp("system"))
    race.assemble("duct", 5, folder)
    job(referee.find_reference, folder, peers.MUMPS)
    return folder


@pytest.mark.parametrize("label", ["BiCGStab + ILU(0), RCM", "GMRES + BoomerAMG, lean, ILU"])
def test_a_peer_is_stopped_at_the_first_iterate_with_the_promised_error(system, label):
    if "Boomer" in label and not PETSc.Sys.hasExternalPackage("hypre"):
        pytest.skip("this PETSc has no hypre")
    result = race._peer(system, peers.KRYLOV[label], 100.0)
    *earlier, (seconds, error) = result["history"]
    assert error <= race.EXACT < min(each for _, each in earlier)
    assert result["rough"] < result["seconds"] == seconds


def test_a_peer_that_cannot_reach_the_error_gets_no_time(system):
    weak = {"ksp_type": "richardson", "pc_type": "none", "ksp_richardson_scale": 1e6}
    result = race._peer(system, weak, 100.0)
    assert (result["seconds"], result["verdict"]) == (math.inf, "fails")
    assert race._peer(system, peers.KRYLOV["BiCGStab + ILU(0)"], 0.0)["verdict"] == "slower"


@pytest.mark.parametrize("scheme", ["euler", "bdf2"])
def test_the_adjoint_by_hand_and_ours_agree(scheme):
    arguments = adjoints.pulse(1e-2, 16), 0.005, scheme, 150
    exact = adjoints.by_hand(peers.PETSC_LU, *arguments)
    assert np.linalg.norm(adjoints.ours(*arguments) - exact) < 1e-3 * np.linalg.norm(exact)


def test_publishing_replaces_the_marked_tables_and_nothing_else():
    page = "A\n\n<!-- suite: x -->\n\n| 1 |\n| 2 |\n\n| kept |\n\n<!-- suite: x -->\n\n| 3 |\n"
    expected = page.replace("| 1 |\n| 2 |", "| a |").replace("| 3 |", "| b |")
    assert publish.with_tables(page, "x", ["| a |", "| b |"]) == expected
    assert publish.with_tables(page, "y", ["| a |"]) == page
    with pytest.raises(ValueError, match="1 tables, but 2 marks"):
        publish.with_tables(page, "x", ["| a |"])


def test_the_readme_has_the_ratios_of_the_docs():
    assert publish.headline(publish.PAGES[0].read_text()) in (ROOT / "README.md").read_text()


def test_each_shortcut_is_switched_off_by_a_name_that_exists():
    for shortcut in shortcuts.SHORTCUTS.values():
        assert shortcuts._without(shortcut.off, lambda: "ran") == "ran"
