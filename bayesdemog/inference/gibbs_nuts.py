"""Hamiltonian Monte Carlo for the continuous variables, as one block of a Gibbs sampler.

The trajectories run in the coordinates of a Laplace approximation to p(θ | the other blocks), which
the ``pilot`` makes once for all chains. Warm-up has only the step size to learn, which it does by
dual averaging (Hoffman and Gelman 2014, section 3.2).
"""

import math
from typing import Any, NamedTuple

import numpy as np

from bayesdemog._kernels.graphs import Point
from bayesdemog.inference.density import PosteriorDensity
from bayesdemog.inference.hamiltonian import LONGEST_STEP, Trajectory
from bayesdemog.inference.laplace.chart import Chart, PlainChart

# With longer steps, paths diverge where a scale and a dispersion are both small.
TARGET_ACCEPT = 0.92
GAMMA, KAPPA, T0 = 0.05, 0.75, 10  # Hoffman and Gelman's constants
FIRST_STEP = 0.1
# Trees are kept shallow in the first updates of warm-up, while the step size is poor.
TREE_DEPTH, EARLY_TREE_DEPTH, EARLY_UPDATES = 9, 6, 200
# In coordinates that fit, every direction oscillates with period 2π.
BRIEF_PATHS, BRIEF_STEPS = (1.6, 2.8), 24


class DualAveraging(NamedTuple):
    """The log step size x after t updates, given the acceptance probability α of each.

    H ← H + (target − α − H) / (t + T0), then x = log(10·FIRST_STEP) − H·√t / GAMMA, and
    x̄ ← x̄ + (x − x̄) / t^KAPPA. Warm-up uses x, and the draws after it use x̄.
    """

    updates: int = 0
    shortfall: float = 0.0  # H
    latest: float = math.log(FIRST_STEP)  # x
    average: float = math.log(FIRST_STEP)  # x̄

    def after(self, acceptance: float, target: float) -> "DualAveraging":
        t = self.updates + 1
        shortfall = self.shortfall + (target - acceptance - self.shortfall) / (t + T0)
        latest = math.log(10 * FIRST_STEP) - shortfall * math.sqrt(t) / GAMMA
        latest = min(latest, math.log(LONGEST_STEP))
        return DualAveraging(
            t, shortfall, latest, self.average + (latest - self.average) / t**KAPPA
        )


class GibbsNUTS:
    """Updates the variables of ``density``, given those that it holds."""

    def __init__(self, density: PosteriorDensity, chart: Chart | PlainChart) -> None:
        self._density, self._chart, self._evaluate = density, chart, density.compiled_in(chart)

    def initial_state(self, point: Point) -> DualAveraging:
        return DualAveraging()

    # A path that diverges overflows on its way, and is counted as divergent.
    @np.errstate(invalid="ignore", over="ignore")
    def transition(
        self,
        state: DualAveraging,
        point: Point,
        rng: np.random.Generator,
        *,
        tune: bool,
        last_refit: float,
        brief: bool,
    ) -> tuple[DualAveraging, Point, dict[str, Any]]:
        """One update: the new state, the new point, and the sampler's statistics.

        While ``tune``, the step size adapts. A ``brief`` update is fixed-length HMC, about half a
        period long. It ends on the far side of the conditional density, so where this block and the
        others hold each other back, it covers twice the ground of an independent draw.
        """
        density, free = self._density, self._chart.free
        density.hold(point)
        inputs = np.append(np.zeros(free), self._chart.anchor(density.raveled(point), rng))

        def target(z: np.ndarray) -> tuple[float, np.ndarray, np.ndarray]:
            inputs[:free] = z
            (logp, parameters), gradient = self._evaluate(inputs)
            return float(logp), gradient[:free], parameters

        path = Trajectory(target, free, math.exp(state.latest if tune else state.average), rng)
        if brief:
            drawn = path.fixed(rng.uniform(*BRIEF_PATHS), BRIEF_STEPS)
        else:
            early = tune and state.updates < EARLY_UPDATES
            drawn = path.no_u_turn(EARLY_TREE_DEPTH if early else TREE_DEPTH)
        statistics = path.statistics(drawn)
        if tune:
            state = state.after(statistics["acceptance_rate"], TARGET_ACCEPT)
        moved = density.named(drawn.parameters) if drawn.z.any() else {}
        return state, point | moved, statistics
