"""NUTS for the terms, when other steps update the rest of the model."""

from typing import Any

import numpy as np
import pymc as pm
from pymc.step_methods.hmc.quadpotential import QuadPotential

from bayesdemog._utils import compat
from bayesdemog.inference.backends.conditional import Conditional, Point, varying_sum

# The curvature is measured after this many warm-up steps, and each time that doubles.
FIRST_REFIT = 5
MOST_DENSE = 1500  # parameters, above which the metric is diagonal
TARGET_ACCEPT = 0.9
BRIEF_PATH, BRIEF_STEPS = 2.7, 8  # half an orbit is π
NUDGE = 1e-4
_STEP_SIZE = ("_log_step", "_log_bar", "_hbar", "_count", "_mu")


class _Metric(QuadPotential):
    """Momenta whose covariance is root·rootᵀ. A vector stands for a diagonal matrix."""

    def __init__(self, size: int) -> None:
        super().__init__()
        self.dtype = np.dtype(float)
        self.root = self.inverse = np.ones(size)

    def velocity(self, x: np.ndarray, out: np.ndarray | None = None) -> np.ndarray:
        return (np.dot if self.inverse.ndim == 2 else np.multiply)(self.inverse, x, out=out)

    def energy(self, x: np.ndarray, velocity: np.ndarray | None = None) -> float:
        return x @ (self.velocity(x) if velocity is None else velocity) / 2

    def velocity_energy(self, x: np.ndarray, v_out: np.ndarray) -> float:
        return self.energy(x, self.velocity(x, v_out))

    def random(self) -> np.ndarray:
        noise = self.rng.standard_normal(len(self.root))
        return self.root @ noise if self.root.ndim == 2 else self.root * noise


class CurvedNUTS(pm.NUTS):
    """NUTS whose metric is the curvature of the log density, with the other variables held.

    PyMC's own adaptation learns the spread of the draws. Within a Gibbs scheme that is wider
    than the spread which NUTS faces, and it takes many more steps to learn.
    """

    def __init__(self, vars: list[Any], point: Point) -> None:
        logp = varying_sum(pm.modelcontext(None).logp(sum=False), vars)
        self._density = Conditional(vars, point, [logp], gradient=True)
        super().__init__(
            vars,
            potential=_Metric(sum(point[variable.name].size for variable in vars)),
            logp_dlogp_func=compat.value_and_gradient(self._density),
            initial_point=point,
            target_accept=TARGET_ACCEPT,
        )
        self.last_refit, self.brief = np.inf, False
        self.max_treedepth, self.early_max_treedepth = 9, 6
        self.path_length, self.max_steps = BRIEF_PATH, BRIEF_STEPS

    @property
    def memory(self) -> dict[str, np.ndarray]:
        """All that warm-up has learnt, as arrays."""
        sizes = np.array([getattr(self.step_adapt, key) for key in _STEP_SIZE])
        metric = {"root": self.potential.root, "inverse": self.potential.inverse}
        return {"steps": np.array(self.iter_count), "step_size": sizes, **metric}

    @memory.setter
    def memory(self, memory: dict[str, np.ndarray]) -> None:
        self.step_adapt.reset()
        for key, value in zip(_STEP_SIZE, memory["step_size"].tolist(), strict=True):
            setattr(self.step_adapt, key, value)
        self.potential.root, self.potential.inverse = memory["root"], memory["inverse"]
        self.iter_count = int(memory["steps"])

    def step(self, point: Point) -> tuple[Point, list[Any]]:
        self._density.hold(point)
        moved, stats = super().step({name: point[name] for name in self.var_names})
        return point | moved, stats

    def astep(self, q0: Any) -> tuple[Any, list[Any]]:
        self.potential.rng = self.rng
        turns, rest = divmod(self.iter_count, FIRST_REFIT)
        if (
            self.tune
            and rest == 0
            and turns.bit_count() <= 1
            and self.iter_count <= self.last_refit
        ):
            self._refit(q0)
        # A path that diverges overflows on its way, and is counted as divergent.
        with np.errstate(invalid="ignore", over="ignore"):
            return super().astep(q0)

    def _hamiltonian_step(self, start: Any, p0: np.ndarray, step_size: float) -> Any:
        """A brief step follows a fixed path to the far side of the density.

        Where the terms and the counts hold each other back, that covers twice the ground of an
        independent draw.
        """
        kind = pm.HamiltonianMC if self.brief else pm.NUTS
        return kind._hamiltonian_step(self, start, p0, step_size)

    def _refit(self, q: Any) -> None:
        def gradient(nudge: np.ndarray) -> np.ndarray:
            moved = q._replace(data=q.data + nudge)
            return np.array(self.integrator.compute_state(moved, nudge).q_grad)

        here, size = gradient(np.zeros_like(q.data)), len(q.data)
        columns = (here - gradient(NUDGE * (np.arange(size) == k)) for k in range(size))
        if size > MOST_DENSE:
            hessian = np.array([column[k] for k, column in enumerate(columns)]) / NUDGE
        else:
            hessian = np.array(list(columns)) / NUDGE
        if not np.isfinite(hessian).all():
            return
        # No parameter is wider than its prior, which the terms scale to about one.
        diagonal = np.abs(hessian if hessian.ndim == 1 else np.diag(hessian)).clip(1e-6)
        # A direction can be flat at one point and steep at the next, so the points are averaged.
        scale, settled = np.sqrt(diagonal), self.iter_count > 2 * FIRST_REFIT
        if hessian.ndim == 1:
            diagonal = (diagonal + self.potential.root**2) / 2 if settled else diagonal
            self.potential.root, self.potential.inverse = np.sqrt(diagonal), 1 / diagonal
        else:
            values, vectors = np.linalg.eigh((hessian + hessian.T) / 2 / np.outer(scale, scale))
            # Around a learnt scale the density bends both ways, and either way limits the step.
            values = np.abs(values).clip(1e-4)
            if settled and self.potential.root.ndim == 2:
                before = self.potential.root / scale[:, None]
                values, vectors = np.linalg.eigh((vectors * values) @ vectors.T + before @ before.T)
                values = values / 2
            self.potential.root = scale[:, None] * vectors * np.sqrt(values)
            self.potential.inverse = (vectors / values) @ vectors.T / np.outer(scale, scale)
        self.step_adapt.reset()
