"""A remembered module gives the form or the expression that DOLFINx's own lookup gives."""

from unittest import mock

from wems_dolfinx.fem.compiler import Compiler
from wems_dolfinx.linalg.communicator import Communicator

import numpy as np
import pytest
import ufl
from dolfinx import fem, jit

from helpers import COMM, box


def test_a_form_on_another_mesh_needs_no_lookup_and_has_its_own_data():
    compiler = Compiler(Communicator(COMM))
    with mock.patch.object(jit, "ffcx_jit", wraps=jit.ffcx_jit) as look_up:
        for n in (2, 3):
            look_up.reset_mock()
            V = box("triangle", n)
            f = fem.Function(V)
            f.interpolate(lambda x, n=n: n * x[0])
            form = compiler.form(fem.Constant(V.mesh, 3.0 * n) * f**2 * ufl.dx)
            assert COMM.allreduce(fem.assemble_scalar(form)) == pytest.approx(n**3)
        assert not look_up.called
        assert jit.ffcx_jit is look_up


def test_other_options_and_other_points_get_other_modules():
    V = box("triangle", 2)
    comm = Communicator(COMM)
    x = ufl.SpatialCoordinate(V.mesh)
    form = x[0] ** 2 * ufl.dx
    options = (
        (None, None),
        ({"table_atol": 1e-12}, None),
        (None, {"cffi_extra_compile_args": ["-O1"]}),
    )
    assert len({id(Compiler(comm, *each).form(form).module) for each in options}) == 3
    cells = np.arange(V.mesh.topology.index_map(2).size_local, dtype=np.int32)
    for points in np.array([[[0.25, 0.25]], [[0.5, 0.25]]]):
        ours, plain = Compiler(comm).expression(x[0], points), fem.Expression(x[0], points)
        assert np.array_equal(ours.eval(V.mesh, cells), plain.eval(V.mesh, cells))
