"""Two rules of the package's style that ruff does not know."""

import ast

import pytest

from helpers import ROOT

pytestmark = pytest.mark.serial


def nodes(kind):
    for path in sorted((ROOT / "wems_dolfinx").rglob("*.py")):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, kind):
                yield f"{path.name}:{node.lineno}", node


def test_a_line_makes_one_assignment():
    paired = [
        place
        for place, node in nodes(ast.Assign)
        if isinstance(node.targets[0], ast.Tuple) and isinstance(node.value, ast.Tuple)
    ]
    assert paired == []


def assigned(node):
    return {
        each.attr
        for each in ast.walk(node)
        if isinstance(each, ast.Attribute)
        and isinstance(each.ctx, ast.Store)
        and ast.unparse(each.value) == "self"
    }


def made_at_first(owner):
    fields = {each.target.id for each in owner.body if isinstance(each, ast.AnnAssign)}
    constructors = [each for each in owner.body if getattr(each, "name", "") == "__init__"]
    return fields.union(*map(assigned, constructors))


def test_an_object_is_whole_after_its_constructor():
    classes = list(nodes(ast.ClassDef))

    def inherited(owner):
        names = {ast.unparse(base).partition("[")[0] for base in owner.bases}
        bases = (inherited(base) for _, base in classes if base.name in names)
        return made_at_first(owner).union(*bases)

    late = {place: new for place, owner in classes if (new := assigned(owner) - inherited(owner))}
    assert late == {}
