"""The public names and their signatures are a promise, and imports run one way."""

import ast
import dataclasses
import doctest
import graphlib
import inspect
import re

import wems_dolfinx as wems
from wems_dolfinx import baselines, demo, paper, plot

import pytest

from helpers import COMM, ROOT, require_gmsh

PACKAGE = ROOT / "wems_dolfinx"
BASELINE = "(V, *, diffusion, velocity, source, reaction=0, bcs, coarse)"
PROMISED = {
    "convection_diffusion": "(V, *, diffusion, velocity, source, reaction=0, stabilization='auto', "
    "quadrature_degree=None)",
    "mass_form": "(V, *, diffusion, velocity, capacity=1, stabilization='auto', "
    "quadrature_degree=None)",
    "relative_errors": "(u, reference, region=None)",
    "precondition": "(problem, *, mean=None)",
    "preconditioner_options": "(V, *, coarse=None, level=None, engine=None)",
    "MultiscaleProblem": "(a, L, *, bcs=None, tol=None, coarse=None, level=None, "
    "variant=None, "
    "engine=None, local_forms=None, keep_factors=None, u=None, petsc_options=None, "
    "petsc_options_prefix=None, form_compiler_options=None, jit_options=None, "
    "entity_maps=None, mpc=None, mean=None, point_sources=None, P=None, kind=None)",
    "MultiscaleProblem.solve": "(self, rtol=None, *, max_iterations=500)",
    "MultiscaleProblem.solve_many": "(self, loads)",
    "MultiscaleProblem.estimate_error": "(self)",
    "MultiscaleProblem.mesh_error": "(self)",
    "MultiscaleProblem.flux": "(self, facets, cells=None)",
    "MeshError": "l2 h1 cells better",
    "limit": "(u, lower=None, upper=None, capacity=1)",
    "MultiscaleProblem.adapt": "(self, tol)",
    **{f"MultiscaleProblem.{name}": "property" for name in ("a", "L", "bcs", "A", "b", "solver")},
    **{f"MultiscaleProblem.{name}": "property" for name in ("x", "P_mat", "preconditioner")},
    "MultiscaleProblem.level": "property",
    "MultiscaleProblem.report": "property",
    "MultiscaleProblem.u": "property",
    "TransientProblem": "(m, a, L, *, bcs=None, u0, dt, scheme='euler', tol=0.001, coarse=None, "
    "level=None, "
    "time=None, update=None, outputs=(), engine=None, petsc_options=None, "
    "petsc_options_prefix=None, entity_maps=None, mpc=None, point_sources=None)",
    "TransientProblem.gradient": "(self, weights, controls)",
    "TransientProblem.reset": "(self, u0, t=0.0)",
    "TransientProblem.checkpoint": "(self)",
    "MultiscaleProblem.gradient": "(self, J, controls)",
    "MultiscaleProblem.reduced_model": "(self, orthonormal=True)",
    "ReducedSystem": "(basis, matrix, load, bubble, nodes)",
    "TransientProblem.advance": "(self, steps=1)",
    "TransientProblem.estimate_error": "(self)",
    "TransientProblem.dt": "property",
    "TransientProblem.solution": "(self)",
    "TransientProblem.report": "property",
    "TransientProblem.t": "property",
    "coarse_fem": BASELINE,
    "coarse_supg": BASELINE,
    "stab_msfem": BASELINE,
    "fine_solution": "(a, L, bcs, entity_maps=None)",
    "save_picture": "(path, functions, *, limits=None, reference=None, grid=None)",
    "save_animation": "(path, frames, *, limits=None)",
    "Errors": "(l2, h1)",
    "Report": "fine_dimension coarse_dimension coarse_cells neighborhoods rebuilt coarse_peclet "
    "fine_peclet iterations times estimated_error fine_steps cell_kinds coarse_lines "
    "engine variant",
    "EXAMPLES": "1a 1b 2 3 4a 4b 5a 5b 5c 5d",
    "Example": "dimension epsilon velocity speed period",
    "Example.fine": "property",
    "Example.peclet": "(self, coarse)",
    "Example.coefficients": "(self, V)",
    "Example.forms": "(self, V)",
    "ErrorTable": "(path=None, comm=world)",
    "ErrorTable.add": "(self, key, fine, errors)",
    "basis_functions": "(example, coarse, level)",
    "printed": "()",
    "unit_box": "(dimension, cells, comm=world)",
    "Flags": "(description, *, fine=None, coarse=None, level=1, variants=True)",
    "Flags.add_count": "(self, flag, default, help, *, least=1)",
    "Flags.add_number": "(self, flag, default, help, *, above=-inf, below=inf)",
    "Flags.add_file": "(self, flag, ending, help)",
    "Flags.parse_args": "(self, args=None, namespace=None)",
    "Flags.check_grids": "(self, fine, coarse)",
    "Flags.check_writable": "(self, path)",
    "channel": "(box, discs, size, comm=world)",
    "compare": "(problem, a, L, bcs, args, example=None)",
    "summarize": "(problem, reference)",
    "output": "(path)",
    "say": "(*words)",
    "write": "(functions, *paths, **options)",
}
MODULES = wems, baselines, demo, paper, plot
PUBLIC = {name: getattr(module, name) for module in MODULES for name in module.__all__}


def described(item):
    if isinstance(item, property):
        return "property"
    if isinstance(item, dict):
        return " ".join(item)
    if dataclasses.is_dataclass(item):
        return " ".join(field.name for field in dataclasses.fields(item))
    parameters = inspect.signature(item).parameters.values()
    signature = inspect.Signature([p.replace(annotation=p.empty) for p in parameters])
    return str(signature).replace(repr(COMM), "world")


def test_the_public_signatures_are_the_promised_ones():
    members = {
        f"{name}.{key}": member
        for name, owner in PUBLIC.items()
        if inspect.isclass(owner)
        for key, member in vars(owner).items()
        if key[0] != "_" and (callable(member) or isinstance(member, property))
    }
    assert {name: described(item) for name, item in (PUBLIC | members).items()} == PROMISED


def test_the_api_page_includes_all_that_is_public():
    included = re.findall(r"^\.\. auto\w+:: (\S+)", (ROOT / "docs/api.md").read_text(), re.M)
    assert set(included) == {*wems.__all__, *(module.__name__ for module in MODULES[1:])}


@pytest.mark.serial
@pytest.mark.parametrize("name", [name for name in PUBLIC if name != "EXAMPLES"])
def test_a_public_docstring_has_an_example_that_runs(name, tmp_path, monkeypatch):
    if name == "channel":
        require_gmsh()
    monkeypatch.chdir(tmp_path)
    example = doctest.DocTestParser().get_doctest(PUBLIC[name].__doc__, {}, name, None, None)
    result = doctest.DocTestRunner(optionflags=doctest.ELLIPSIS).run(example)
    assert result.attempted > 0
    assert result.failed == 0


@pytest.mark.long
@pytest.mark.parametrize("path", sorted((ROOT / "demos").glob("*.py")), ids=lambda path: path.name)
def test_a_demo_uses_public_names_alone(path):
    allowed = {module.__name__.split(".")[-1]: module.__all__ for module in MODULES[1:]}
    allowed["wems"] = wems.__all__
    local = {each.stem for folder in ("demos", "benchmarks") for each in (ROOT / folder).iterdir()}
    for node in ast.walk(ast.parse(path.read_text())):
        if isinstance(node, ast.Import | ast.ImportFrom):
            source = getattr(node, "module", node.names[0].name)
            assert not source.startswith("wems_dolfinx.")
            assert source.split(".")[0] not in local
            if ast.unparse(node).startswith("from wems_dolfinx"):
                assert {alias.name for alias in node.names} <= set(allowed)
        if isinstance(node, ast.Attribute) and ast.unparse(node.value) in allowed:
            assert node.attr in allowed[ast.unparse(node.value)]


def imports():
    """Return for each file of the package the files of the package that it imports."""
    graph = {}
    for path in PACKAGE.rglob("*.py"):
        graph[path] = set()
        for node in ast.walk(ast.parse(path.read_text())):
            assert not ast.unparse(node).startswith(("import wems", "from wems")), path
            if isinstance(node, ast.ImportFrom) and node.level:
                target = path.parents[node.level - 1].joinpath(*(node.module or "").split("."))
                files = [target.with_suffix(".py"), *(target / f"{n.name}.py" for n in node.names)]
                graph[path].update([f for f in files if f.exists()] or [target / "__init__.py"])
    return graph


@pytest.mark.long
def test_imports_have_no_cycle():
    graph = imports()
    assert set(graphlib.TopologicalSorter(graph).static_order()) == set(graph)


def test_each_layer_imports_only_from_those_below_it_in_the_docs():
    table = (ROOT / "docs/architecture.md").read_text().split("## Layers")[1].split("##")[0]
    rows = [
        re.findall(r"`([\w.]+)/?`", row.split("|")[1]) for row in table.split("\n") if "|" in row
    ]
    depths = {name: depth for depth, names in enumerate(rows) for name in names}
    depths["__init__.py"] = -1
    layer = {path: path.relative_to(PACKAGE).parts[0] for path in imports()}
    assert set(depths) == set(layer.values())
    pairs = [(a, b) for a, targets in imports().items() for b in targets]
    assert [(a, b) for a, b in pairs if depths[layer[b]] < depths[layer[a]]] == []


def files_with(pattern):
    """Return the files of the package in whose text a pattern occurs."""
    paths = (path for path in PACKAGE.rglob("*.py") if re.search(pattern, path.read_text(), re.M))
    return {path.relative_to(PACKAGE).as_posix() for path in paths}


def test_the_method_and_the_algebra_do_not_import_dolfinx():
    users = {name.split("/")[0] for name in files_with(r"^(from|import) (dolfinx|ufl|ffcx|basix)")}
    assert "fem" in users
    assert users.isdisjoint({"linalg", "multiscale", "solver", "stepping"})


@pytest.mark.parametrize(
    ("pattern", "place"),
    [
        (r"\._cpp_object|form_cpp_class|ufcx_form", "fem/dolfinx_internals.py"),
        (r"^(from|import) ffcx", "fem/ffcx_internals.py"),
        (r"^from numba\.|import ir\b", "linalg/numba_internals.py"),
    ],
)
def test_the_internals_of_a_library_are_used_in_one_file(pattern, place):
    assert files_with(pattern) == {place}


def test_no_handler_catches_every_exception():
    assert files_with(r"except( (Base)?Exception\b|:)|suppress\((Base)?Exception") == set()
