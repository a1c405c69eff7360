"""Calibrates the conductivity of an aquifer from heads and breakthrough curves at nine wells.

The measurements come from a hidden, true aquifer, with noise. `scipy.optimize` fits them, and each
of its gradients goes back through the transport and then through the flow. Lengths are in metres,
and times in days.
"""

from collections.abc import Sequence

import wems_dolfinx as wems
from mpi4py import MPI
from wems_dolfinx import demo

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.optimize import OptimizeResult, minimize

LENGTH, WIDTH, POROSITY, DISPERSIVITY, DAYS = 200.0, 100.0, 0.25, 1.5, 1200.0
WELLS = [(x, y) for x in (60.0, 110.0, 160.0) for y in (20.0, 50.0, 80.0)]
HEAD_NOISE, TRACER_NOISE = 0.003, 0.01
WAVES = 12, 6  # the cosines along x and y that make up the logarithm of the conductivity


class Aquifer:
    """The flow and a tracer test, for a conductivity with a few dozen parameters."""

    def __init__(self, cells: int, steps: int) -> None:
        domain = mesh.create_rectangle(
            MPI.COMM_WORLD, [(0, 0), (LENGTH, WIDTH)], (2 * cells, cells)
        )
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        self.K = fem.Function(fem.functionspace(domain, ("DG", 0)))
        self.modes = modes(self.K.function_space.tabulate_dof_coordinates())
        self.steps = steps

        # The flow: div(K grad(head)) = 0. A well reads the mean head within a few metres.
        inlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
        outlet = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], LENGTH))
        bcs = [fem.dirichletbc(1.0, inlet, V), fem.dirichletbc(0.0, outlet, V)]
        a, L = wems.convection_diffusion(V, diffusion=self.K, velocity=(0, 0), source=0)
        self.flow = wems.MultiscaleProblem(a, L, bcs=bcs)
        x, dx = ufl.SpatialCoordinate(domain), ufl.dx(degree=2)
        bells = [ufl.exp(-((x - ufl.as_vector(well)) ** 2) / 25) / (25 * np.pi) for well in WELLS]
        readings = ufl.as_vector(bells) * self.flow.u
        self.heads = fem.form([each * dx for each in readings])
        darcy = -self.K * ufl.grad(self.flow.u)
        self.q = q = fem.Function(fem.functionspace(domain, ("DG", 0, (2,))))
        self.darcy = fem.Expression(darcy, q.function_space.element.interpolation_points)

        # The tracer starts as a band near the inlet.
        transport = {"diffusion": DISPERSIVITY * ufl.sqrt(ufl.dot(q, q)), "velocity": q}
        a, L = wems.convection_diffusion(V, **transport, source=0)
        m = wems.mass_form(V, **transport, capacity=POROSITY)
        self.band = ufl.exp(-(((x[0] - 20) / 8) ** 2))
        q.x.array[:] = 1.0
        self.tracer = wems.TransientProblem(
            m, a, L, bcs=[fem.dirichletbc(0.0, inlet, V)], u0=0.0, dt=DAYS / steps, outputs=WELLS
        )

        # The chain rule as a functional: the misfit's derivatives, times what the flow gives.
        self.by_heads = fem.Constant(domain, np.zeros(len(WELLS)))
        self.by_q = q.copy()
        through_q = ufl.dot(self.by_q, darcy) / ufl.CellVolume(domain)
        self.chain = (ufl.dot(self.by_heads, readings) + through_q) * dx

    def measure(self, parameters: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Return the heads at the wells, and the tracer there after each step."""
        self.K.x.array[:] = 10 * np.exp(self.modes @ parameters)
        self.flow.solve()
        self.q.interpolate(self.darcy)
        self.tracer.reset(self.band)
        heads = MPI.COMM_WORLD.allreduce(np.array([fem.assemble_scalar(h) for h in self.heads]))
        return heads, self.tracer.advance(self.steps)

    def gradient(self, by_heads: np.ndarray, by_curves: np.ndarray) -> np.ndarray:
        """Turn a misfit's derivatives by the last measurements into those by the parameters."""
        (by_q,) = self.tracer.gradient(by_curves, [self.q])
        self.by_q.x.array[:] = by_q.x.array
        self.by_heads.value = by_heads
        (by_K,) = self.flow.gradient(self.chain, [self.K])
        owned = slice(self.K.x.index_map.size_local)
        return MPI.COMM_WORLD.allreduce((by_K.x.array * self.K.x.array)[owned] @ self.modes[owned])

    def logarithm(self, parameters: np.ndarray) -> fem.Function:
        """Return the decimal logarithm of a conductivity, to be drawn."""
        field = fem.Function(self.V)
        field.interpolate(lambda x: 1 + modes(x.T) @ parameters / np.log(10))
        return field


def modes(points: np.ndarray) -> np.ndarray:
    """Return cosines at some points, so scaled that parameters of variance 1 are plausible."""
    i, j = np.indices(WAVES).reshape(2, -1)
    waves = np.cos(np.pi * i * points[:, :1] / LENGTH) * np.cos(np.pi * j * points[:, 1:2] / WIDTH)
    return 0.5 * waves * np.exp(-(i**2) / 40 - j**2 / 12)


def main(argv: Sequence[str] | None = None) -> dict[str, float]:
    """Return the misfit and the error of the conductivity, each over that at the start."""
    flags = demo.Flags(__doc__, fine=48)
    flags.add_count("--seed", 0, "generate the true aquifer from this seed", least=0)
    flags.add_count("--steps", 300, f"take N steps for the {DAYS:g} days of the tracer test")
    flags.add_count("--iterations", 120, "stop the optimizer after N iterations")
    args = flags.parse_args(argv)

    aquifer = Aquifer(args.fine, args.steps)
    random = np.random.default_rng(args.seed)  # all ranks draw the same numbers
    truth, start = random.normal(size=np.prod(WAVES)), np.zeros(np.prod(WAVES))
    noises = HEAD_NOISE, TRACER_NOISE
    data = [random.normal(*pair) for pair in zip(aquifer.measure(truth), noises, strict=True)]

    def misfit(parameters: np.ndarray) -> tuple[float, np.ndarray]:
        """Return the mean square of the errors over the noise, with a prior, and its gradient."""
        measured = aquifer.measure(parameters)
        heads, curves = (
            (m - d) / noise for m, d, noise in zip(measured, data, noises, strict=True)
        )
        squares = heads @ heads + (curves**2).sum() + parameters @ parameters
        slope = aquifer.gradient(heads / HEAD_NOISE, curves / TRACER_NOISE) + parameters
        return squares / curves.size, 2 * slope / curves.size

    history = [misfit(start)[0]]

    def tell(intermediate_result: OptimizeResult) -> None:
        history.append(intermediate_result.fun)
        demo.say(f"iteration {len(history) - 1}: misfit {history[-1]:.3f} (the noise gives 1)")

    options = {"maxiter": args.iterations, "maxcor": 50}
    found = minimize(misfit, start, jac=True, method="L-BFGS-B", callback=tell, options=options).x

    names = {"truth": truth, "start": start, "result": found}
    fields = {name: aquifer.logarithm(each) for name, each in names.items()}
    first, last = (wems.relative_errors(fields[n], fields["truth"]).l2 for n in ("start", "result"))
    demo.say(f"the error of log10(K) has fallen from {100 * first:.1f} % to {100 * last:.1f} %")
    titled = {f"log10(K), {name}": each for name, each in fields.items()}
    demo.write(titled, args.picture, args.paraview, limits=(0.0, 2.0))
    return {"misfit": history[-1] / history[0], "error": last / first}


if __name__ == "__main__":
    main()
