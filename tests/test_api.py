"""The public names and their signatures are a promise, and imports run one way."""

import ast
import dataclasses
import graphlib
import inspect
import re

import wems_dolfinx as wems
from wems_dolfinx import baselines, plot
from wems_dolfinx.support.report import Report

import pytest

from helpers import ROOT

PACKAGE = ROOT / "wems_dolfinx"
BASELINE = "(V, *, diffusion, velocity, source, reaction=0, bcs, coarse)"
PROMISED = {
    "convection_diffusion": "(V, *, diffusion, velocity, source, reaction=0, stabilization='auto', "
    "quadrature_degree=None)",
    "mass_form": "(V, *, diffusion, velocity, capacity=1, stabilization='auto', "
    "quadrature_degree=None)",
    "relative_errors": "(u, reference, region=None)",
    "preconditioner_options": "(V, *, coarse=None, level=0)",
    "MultiscaleProblem": "(a, L, *, bcs=None, tol=None, coarse=None, level=None, "
    "variant='default', "
    "engine='condensed', local_forms=None, keep_factors=None, u=None, petsc_options=None, "
    "petsc_options_prefix=None, form_compiler_options=None, jit_options=None, "
    "entity_maps=None)",
    "MultiscaleProblem.solve": "(self, rtol=None, *, max_iterations=500)",
    "MultiscaleProblem.solve_many": "(self, loads)",
    "MultiscaleProblem.estimate_error": "(self)",
    "MultiscaleProblem.adapt": "(self, tol)",
    **{f"MultiscaleProblem.{name}": "property" for name in ("a", "L", "bcs", "A", "b", "solver")},
    "MultiscaleProblem.level": "property",
    "MultiscaleProblem.report": "property",
    "MultiscaleProblem.u": "property",
    "TransientProblem": "(m, a, L, *, bcs=None, u0, dt, scheme='euler', tol=0.001, coarse=None, "
    "level=None, "
    "time=None, update=None, outputs=(), engine='condensed', petsc_options=None, "
    "petsc_options_prefix=None, entity_maps=None)",
    "TransientProblem.advance": "(self, steps=1)",
    "TransientProblem.estimate_error": "(self)",
    "TransientProblem.dt": "property",
    "TransientProblem.solution": "(self)",
    "TransientProblem.initial_error": "property",
    "TransientProblem.report": "property",
    "TransientProblem.t": "property",
    "coarse_fem": BASELINE,
    "coarse_supg": BASELINE,
    "stab_msfem": BASELINE,
    "save_picture": "(path, functions, *, limits=None)",
}


def described(item):
    if isinstance(item, property):
        return "property"
    parameters = inspect.signature(item).parameters.values()
    return str(inspect.Signature([p.replace(annotation=p.empty) for p in parameters]))


def test_the_public_signatures_are_the_promised_ones():
    found = {name: getattr(m, name) for m in (wems, baselines, plot) for name in m.__all__}
    for owner in (wems.MultiscaleProblem, wems.TransientProblem):
        found |= {f"{owner.__name__}.{k}": v for k, v in vars(owner).items() if k[0] != "_"}
    assert {name: described(item) for name, item in found.items()} == PROMISED


def test_the_api_page_names_all_that_is_public():
    page = (ROOT / "docs/api.md").read_text()
    fields = [field.name for field in dataclasses.fields(Report)]
    assert len(fields) == 12
    assert [n for n in (*PROMISED, *fields) if f"`{n.split('.')[-1]}" not in page] == []


def imports():
    """Return for each file of the package the files of the package that it imports."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            assert not ast.unparse(node).startswith(("import wems", "from wems")), path
            if isinstance(node, ast.ImportFrom) and node.level:
                target = path.parents[node.level - 1].joinpath(*node.module.split("."))
                names = (
                    [target / alias.name for alias in node.names] if target.is_dir() else [target]
                )
                graph[path].update(name.with_suffix(".py") for name in names)
    return graph


@pytest.mark.long
def test_imports_have_no_cycle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


@pytest.mark.long
def test_each_folder_imports_only_from_those_below_it_in_the_docs():
    layers = re.findall(r"^\| `(\w+)/` \|", (ROOT / "docs/architecture.md").read_text(), re.M)
    assert set(layers) == {path.parent.name for path in PACKAGE.glob("*/__init__.py")}
    layers.insert(1, "public files")  # only `paper/` builds on them

    def depth(path):
        return layers.index(
            "public files" if path.parent == PACKAGE else path.relative_to(PACKAGE).parts[0]
        )

    upward = [(a, b) for a, targets in imports().items() for b in targets if depth(b) < depth(a)]
    assert upward == []
