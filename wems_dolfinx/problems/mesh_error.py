"""Estimates the error of the mesh itself, from the solution on the next degree."""

from __future__ import annotations

import math
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh

from ..fem.blocks import Blocks, flattened
from ..fem.dolfinx_internals import cpp_object, parent_entities
from ..fem.next_forms import next_forms
from ..fem.next_space import NextSpace
from ..fem.norms import Errors, Norms
from ..fem.species import summed_everywhere
from ..fem.stacked import AnySystem
from ..linalg.arrays import Block, Reals

_LARGE = 0.1  # above this, the next degree may miss the same layers
_SAMPLES = 4  # of random solutions, by which the dofs of periodic sides find each other


@dataclass(frozen=True)
class MeshError:
    """The estimated error of a solution, against the solution of the equation itself.

    Attributes:
        l2, h1: The relative errors in the L2 norm and in the H1 seminorm, for the worst species.
            An estimate above a tenth is only a lower bound. A species of degree 0 has no gradient,
            so its error in L2 stands for that in H1.
        cells: A DG0 function with each cell's share of the squared error in H1. The shares add up
            to 1, unless there is no error. With several submeshes it is on their parent.
        better: The solution on the next degree, or the list of them.

    Example:
        >>> import wems_dolfinx as wems
        >>> from wems_dolfinx import paper
        >>> V, bcs = paper.unit_box(2, 32)
        >>> a, L = wems.convection_diffusion(V, diffusion=1.0, velocity=(1, 0.5), source=1)
        >>> problem = wems.MultiscaleProblem(a, L, bcs=bcs)
        >>> u = problem.solve()
        >>> error = problem.mesh_error()
        >>> error.h1 < 0.1, error.better.function_space.ufl_element().degree
        (True, 2)
    """

    l2: float
    h1: float
    cells: fem.Function
    better: Any

    def __str__(self) -> str:
        errors = Errors(self.l2, self.h1)
        if max(errors) <= _LARGE:
            return str(errors)
        return f"at least {errors} (so large an estimate is only a lower bound: refine the mesh)"


class NextDegree:
    """A solved problem, carried over to the next degree. All methods are collective.

    Args:
        fine, blocks: The spaces of the problem.
        forms: Its arguments `a` and `L`.
        u: Its owned solution.

    Attributes:
        arguments: The arguments `a`, `L`, `bcs` and `mpc` of the new problem.
    """

    def __init__(self, fine: AnySystem, blocks: Blocks, forms: tuple[Any, Any], u: Block) -> None:
        self._blocks = blocks
        self._forms = forms
        parts = blocks.parts
        spaces = [NextSpace(part.space) for part in parts]
        a, L = next_forms(*forms, [each.space for each in spaces])
        values = fine.expanded(u)
        fixed = fine.fixed_dofs()
        self._functions = []
        bcs = []
        mpcs: list[Any] = []
        for space, part in zip(spaces, parts, strict=True):
            own = values[part.dofs]
            self._functions.append(space.function(own))
            if fine.comm.any(fixed[part.dofs].any()):
                bcs.append(space.condition(fixed[part.dofs], own))
            if part.mpc is None:
                mpcs.append(None)
                continue
            samples = [fine.random_solution(seed)[part.dofs] for seed in range(_SAMPLES)]
            samples.append(own / (fine.comm.max(np.abs(own).max(initial=0.0)) or 1.0))
            flags = fixed[part.dofs], fine.tied_dofs()[part.dofs]
            mpcs.append(space.constraint(part.mpc, *flags, samples))
        self.arguments = {"a": a, "L": L, "bcs": bcs, "mpc": blocks.as_given(mpcs)}

    def error(self, fine: AnySystem, better: list[fem.Function], whole: Any) -> MeshError:
        """Compare with the solution of the new problem.

        Args:
            fine: The spaces of that problem.
            better: Its solution.
            whole: The C++ mesh that contains those of all spaces.
        """
        norms = Norms(fine)
        reference = fine.from_parts(better)
        difference = fine.from_parts(self._functions) - reference
        l2 = norms.compare(difference, reference).l2
        squares = norms.by_cells(difference, reference, flat_degree=1)  # those were of degree 0
        h1 = math.sqrt(fine.comm.sum(np.concatenate([each.sum(axis=0) for each in squares])).max())
        cells = self._shares(fine, [each.sum(axis=1) for each in squares], whole)
        return MeshError(l2, h1, cells, self._blocks.as_given(better))

    def _shares(self, fine: AnySystem, squares: list[Reals], whole: Any) -> fem.Function:
        """Return the shares of the whole mesh's cells. A film gives its own to a cell beside it."""
        cells = fem.Function(fem.functionspace(self._wrapped(whole), ("DG", 0)), name="share")
        dofs = cells.function_space.dofmap.list[:, 0]
        for member, own in zip(fine.members, squares, strict=True):
            part = cpp_object(member.space.mesh)
            parents = parent_entities(part, whole, self._blocks.maps)[: len(own)]
            if part.topology.dim < whole.topology.dim:
                whole.topology.create_connectivity(part.topology.dim, whole.topology.dim)
                beside = whole.topology.connectivity(part.topology.dim, whole.topology.dim)
                parents = beside.array[beside.offsets[parents]]
            np.add.at(cells.x.array, dofs[parents], own)
        total = fine.comm.sum(cells.x.array.sum())
        summed_everywhere(cells.x)[:] /= total or 1.0
        return cells

    def _wrapped(self, whole: Any) -> mesh.Mesh:
        """Return the user's own object for a C++ mesh if a space has it, and else a new one."""
        for space in self._blocks.spaces:
            if cpp_object(space.mesh) is whole:
                return space.mesh
        forms = (each for each in flattened(self._forms) if isinstance(each, ufl.Form))
        domains = (each.ufl_domain() for form in forms for each in form.integrals())
        return mesh.Mesh(whole, next(each for each in domains if each.ufl_cargo() is whole))
