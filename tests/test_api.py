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
    "entity_maps=None, mpc=None, mean=None, kind=None)",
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
    "time=None, update=None, outputs=(), engine=None, petsc_options=None, "
    "petsc_options_prefix=None, entity_maps=None, mpc=None)",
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
    "compare": "(problem, a, L, bcs, args)",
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
    layers.insert(layers.index("problems"), "public files")

    def depth(path):
        return layers.index(
            "public files" if path.parent == PACKAGE else path.relative_to(PACKAGE).parts[0]
        )

    upward = [(a, b) for a, targets in imports().items() for b in targets if depth(b) < depth(a)]
    assert upward == []
