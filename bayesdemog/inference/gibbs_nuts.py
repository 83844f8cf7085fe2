"""NUTS for the continuous variables, as one block of a Gibbs sampler.

The trajectories and the mass matrices are PyMC's. What adapts them is here, as a plain state that
a checkpoint can hold.

The mass matrix M is the curvature −∇² log p(θ | the other blocks). PyMC would learn it from the
spread of the draws, but that is the marginal spread, which is wider than the conditional one that
NUTS faces, and takes many more updates to learn. The step size is tuned by dual averaging (Hoffman
and Gelman 2014, section 3.2), which starts again with each new M.
"""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pymc as pm
from pymc.blocking import DictToArrayBijection, RaveledVars
from pymc.step_methods.hmc.quadpotential import QuadPotentialDiag, QuadPotentialFull
from pytensor.tensor import TensorVariable

from bayesdemog._kernels.graphs import Point
from bayesdemog.inference.backends.base import Backend

# The curvature is measured at the start, after this many warm-up updates, and as that doubles.
FIRST_REFIT = 5
MOST_DENSE = 1500  # parameters, above which the mass matrix is diagonal
DIFFERENCE = 1e-4  # the step of the finite differences that give the curvature
TARGET_ACCEPT = 0.9
GAMMA, KAPPA, T0 = 0.05, 0.75, 10  # Hoffman and Gelman's constants
FIRST_SCALE = 0.25  # PyMC's first step size, times the fourth root of the number of parameters
# Trees are kept shallow in the first updates of warm-up, while the mass matrix is poor.
TREE_DEPTH, EARLY_TREE_DEPTH, EARLY_UPDATES = 9, 6, 200
# Under a mass matrix that fits, every direction oscillates with period 2π.
BRIEF_PATH, BRIEF_STEPS = 2.7, 8
# ArviZ's name for each of PyMC's statistics that is kept.
STATS = {"diverging": "diverging", "energy": "energy", "step_size": "step_size"}
STATS |= {"tree_size": "n_steps", "mean_tree_accept": "acceptance_rate", "model_logp": "lp"}
STATS |= {"depth": "tree_depth", "reached_max_treedepth": "reached_max_treedepth"}
STATS |= {"energy_error": "energy_error", "max_energy_error": "max_energy_error"}


class DualAveraging(NamedTuple):
    """The log step scale x after t updates, given the acceptance probability α of each.

    H ← H + (TARGET_ACCEPT − α − H) / (t + T0), then x = log(10·FIRST_SCALE) − H·√t / GAMMA, and
    x̄ ← x̄ + (x − x̄) / t^KAPPA. Warm-up uses x, and the draws after it use x̄.
    """

    updates: int = 0
    shortfall: float = 0.0  # H
    latest: float = math.log(FIRST_SCALE)  # x
    average: float = math.log(FIRST_SCALE)  # x̄

    def after(self, acceptance: float) -> "DualAveraging":
        t = self.updates + 1
        shortfall = self.shortfall + (TARGET_ACCEPT - acceptance - self.shortfall) / (t + T0)
        latest = math.log(10 * FIRST_SCALE) - shortfall * math.sqrt(t) / GAMMA
        return DualAveraging(
            t, shortfall, latest, self.average + (latest - self.average) / t**KAPPA
        )


class NUTSState(NamedTuple):
    """All that warm-up has learnt."""

    covariance: np.ndarray  # M⁻¹, or its diagonal
    step_scale: DualAveraging = DualAveraging()
    updates: int = 0
    potential: Any = None  # PyMC's form of M, which is only a cache


class GibbsNUTS:
    """Updates ``variables``, which are value variables of ``built``, given all the others."""

    def __init__(
        self, built: pm.Model, variables: Sequence[TensorVariable], point: Point, backend: Backend
    ) -> None:
        self._built, self._variables = built, list(variables)
        self._function = backend.logp_dlogp_function(built, self._variables, point)

    def initial_state(self, point: Point) -> NUTSState:
        return NUTSState(np.ones(sum(point[variable.name].size for variable in self._variables)))

    # A path that diverges overflows on its way, and is counted as divergent.
    @np.errstate(invalid="ignore", over="ignore")
    def transition(
        self,
        state: NUTSState,
        point: Point,
        rng: np.random.Generator,
        *,
        tune: bool,
        last_refit: float,
        brief: bool,
    ) -> tuple[NUTSState, Point, dict[str, Any]]:
        """One update: the new state, the new point, and the sampler's statistics.

        While ``tune``, the step size adapts, and so does the mass matrix up to update
        ``last_refit``. A ``brief`` update is fixed-length HMC, about half a period long. It ends on
        the far side of the conditional density, so where this block and the others hold each other
        back, it covers twice the ground of an independent draw.
        """
        self._function.set_extra_values(point)
        start = DictToArrayBijection.map({v.name: point[v.name] for v in self._variables})
        refits, rest = divmod(state.updates, FIRST_REFIT)
        if tune and rest == 0 and refits.bit_count() <= 1 and state.updates <= last_refit:
            state = self._refit(state, start.data)
        form = QuadPotentialFull if state.covariance.ndim == 2 else QuadPotentialDiag
        potential, scale = state.potential or form(state.covariance), state.step_scale
        potential.set_rng(rng)
        options = {
            "model": self._built,
            "initial_point": point,
            "logp_dlogp_func": self._function,
            "potential": potential,
            "step_scale": math.exp(scale.latest if tune else scale.average),
            "adapt_step_size": False,
            "rng": int(rng.integers(2**63)),
        }
        depth = EARLY_TREE_DEPTH if tune and state.updates < EARLY_UPDATES else TREE_DEPTH
        step = (
            pm.HamiltonianMC(self._variables, BRIEF_PATH, BRIEF_STEPS, step_rand=None, **options)
            if brief
            else pm.NUTS(self._variables, depth, depth, **options)
        )
        end, (stats,) = step.astep(start)
        end = end if isinstance(end, RaveledVars) else start._replace(data=end)
        if tune:
            scale = scale.after(float(stats["accept" if brief else "mean_tree_accept"]))
        state = NUTSState(state.covariance, scale, state.updates + 1, potential)
        kept = {name: stats[key] for key, name in STATS.items() if key in stats}
        return state, DictToArrayBijection.rmap(end, point), kept

    def _refit(self, state: NUTSState, theta: np.ndarray) -> NUTSState:
        """The state with the curvature at ``theta`` for M, unless that is not finite."""
        here, size = np.array(self._function(theta)[1]), len(theta)
        columns = (
            (here - self._function(theta + DIFFERENCE * (np.arange(size) == k))[1]) / DIFFERENCE
            for k in range(size)
        )
        curvature = np.array([c[k] if size > MOST_DENSE else c for k, c in enumerate(columns)])
        if not np.isfinite(curvature).all():
            return state
        # A direction can be flat at one point and steep at the next, so the points are averaged.
        settled = state.updates > 2 * FIRST_REFIT and state.covariance.ndim == curvature.ndim
        covariance = _inverse_mass(curvature, state.covariance if settled else None)
        return NUTSState(covariance, updates=state.updates)


def _inverse_mass(curvature: np.ndarray, before: np.ndarray | None) -> np.ndarray:
    """M⁻¹, where M is |curvature|, or the mean of that and the inverse of ``before``.

    Around a learnt scale the density bends both ways, and either way limits the step. So a matrix
    is scaled to a unit diagonal, and takes the absolute values of its eigenvalues.
    """
    # No parameter is wider than its prior, which the terms scale to about one.
    diagonal = np.abs(curvature if curvature.ndim == 1 else np.diag(curvature)).clip(1e-6)
    if curvature.ndim == 1:
        return 1 / diagonal if before is None else 2 / (diagonal + 1 / before)
    scales = np.sqrt(np.outer(diagonal, diagonal))
    values, vectors = np.linalg.eigh((curvature + curvature.T) / 2 / scales)
    values = np.abs(values).clip(1e-4)
    if before is not None:
        mean = ((vectors * values) @ vectors.T + np.linalg.inv(before * scales)) / 2
        values, vectors = np.linalg.eigh(mean)
    # PyMC takes a Cholesky factor, which rounding must not spoil.
    root = vectors / np.sqrt(values.clip(1e-12 * values.max()))
    return root @ root.T / scales
