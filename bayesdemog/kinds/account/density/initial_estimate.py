"""A rough account that is close to the sources. It guides the sampler, and is never a result."""

import numpy as np
from scipy import sparse
from scipy.ndimage import distance_transform_edt

from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.gaussian import ConstrainedLeastSquares
from bayesdemog.kinds.account.density.system import ObservedSource, System
from bayesdemog.kinds.account.structure.network import INNER

USUAL_RATE = 0.01  # for each person and period, until a source says otherwise
LOOSE = 0.3  # the cv of a guess


class InitialEstimate:
    """Least squares on the network, around counts that share out the sources' rows."""

    def __init__(self, system: System) -> None:
        self.system = system
        self._guess, self._variance = _guess(system)
        self.coverage = {
            observed.measurement.name: _known_coverage(observed) for observed in system.observed
        }
        learnt = [observed for observed in system.observed if observed.measurement.source._learnt]
        if learnt:
            cells = self._fit(doubt=learnt)
            for observed in learnt:
                ratio = (observed.measurement.counts.sum() + 1) / max(
                    cells[observed.cells].sum() + 1, 1
                )
                most = 0.99 if observed.measurement.source.model == "binomial" else 100
                self.coverage[observed.measurement.name] = float(np.clip(ratio, 0.01, most))
        self.cells = self._fit()

    def _curves(
        self, coverage: dict[str, float], doubt: list[ObservedSource]
    ) -> tuple[np.ndarray, ...]:
        """The precision and centre of each cell's guess, and then of each source's rows."""
        system = self.system
        a, b, usual = (
            np.ones(system.factor_count),
            np.zeros(system.factor_count),
            system.cells(self._guess),
        )
        b[system.density.kind == factors.NET] = 1.0
        for observed in system.observed:
            a[observed.factors] = coverage[observed.measurement.name]
            b[observed.factors] = 0.01 * (observed.measurement.source.model == "negative-binomial")
            usual[observed.cells] = np.abs(observed.measurement.counts)
        curves = factors.gaussian_approximation(system.density, usual, a, b)
        for observed in doubt:
            curves[observed.factors, 0] = 1 / (
                1 / curves[observed.factors, 0] + usual[observed.cells] ** 2
            )
        rows = system.density.kind >= factors.NORMAL
        parts = [
            (np.arange(system.n_edges), 1 / self._variance, self._guess),
            (system.density.cell[rows], curves[rows, 0], curves[rows, 2]),
        ]
        # An exact source's range has no factor, but holds its cell as a curve of that width would.
        for seen in (seen for seen in system.observed if seen.measurement.source.model == "exact"):
            width = (seen.most - seen.least).clip(max=factors.WIDEST)
            ranges = seen.cells, 12 / (width + 1) ** 2, seen.measurement.counts
            parts.append(tuple(part[width > 0] for part in ranges))  # type: ignore[arg-type]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _fit(
        self, doubt: list[ObservedSource] | None = None, rng: np.random.Generator | None = None
    ) -> np.ndarray:
        coverage, size = dict(self.coverage), self.system.cell_count
        for observed in self.system.observed if rng else ():
            if rng and observed.measurement.source._learnt:
                coverage[observed.measurement.name] *= rng.uniform(0.99, 1.01)
        cells, weight, centre = self._curves(coverage, doubt or [])
        if rng:
            centre = centre + rng.standard_normal(len(centre)) / np.sqrt(weight)
        # A sum with no source of its own still needs a scale.
        precision = np.bincount(cells, weight, size)
        slack = np.where(
            precision > 0, 0, 1e-4 / (self.system.matrix.power(2) @ self._variance + 1)
        )
        pull = np.bincount(cells, weight * centre, size) + slack * self.system.cells(self._guess)
        fitted = ConstrainedLeastSquares(
            self.system, sparse.diags_array(precision + slack)
        ).account(pull)
        least, most = self.system.density.least, self.system.density.most
        return self.system.cells(fitted.clip(least, most)[: self.system.n_edges])

    def dispersed(self, rng: np.random.Generator) -> np.ndarray:
        """Edges that stray from the rough account by more than a posterior would."""
        return self._fit(rng=rng)[: self.system.n_edges]

    def precision(self) -> tuple[np.ndarray, np.ndarray]:
        """How tightly each edge is held by its own model, and each cell by the sources."""
        system = self.system
        cells, weight, _ = self._curves(self.coverage, [])
        held = np.bincount(cells[system.n_edges :], weight[system.n_edges :], system.cell_count)
        by_model = 1e-3 / (self.cells[: system.n_edges] ** 2 + 1)
        for component in system.components:
            count = np.abs(self.cells[component.edges])
            by_model[component.edges] = 1 / (count + (0.1 * count) ** 2 + 0.3)
            if component.series.role == "net":
                by_model[component.edges] = (
                    self.spread(component.series.name)[~system.network.void[component.series.edges]]
                    ** -2
                )
        return by_model, held

    def spread(self, name: str) -> np.ndarray:
        """A net flow's sd in each cell, from its scatter among cells of one state and age."""
        series = self.system.network.series[name]
        values = self.cells[series.edges].reshape(series.shape)
        within = tuple(k for k, axis in enumerate(series.axes) if axis not in ("state", "age"))
        spread = np.sqrt(2 * values.var(axis=within, keepdims=True) + 1)
        return np.broadcast_to(spread, series.shape).ravel()


def _known_coverage(observed: ObservedSource) -> float:
    source = observed.measurement.source
    if isinstance(source.coverage, float):
        return source.coverage
    return 0.9 if source.model == "binomial" else 1.0


def _rake(system: System, guess: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Scale some edges, in place, until they sum to the sources' rows. Return those reached."""
    reached = np.zeros(system.n_edges, dtype=bool)
    for observed in system.observed * 3:
        closed = np.isfinite(observed.measurement.upper)
        matrix, counts = observed.measurement.matrix[closed], observed.measurement.counts[closed]
        if among[matrix.indices].all() and (matrix.data > 0).all():
            ratio = (counts.clip(0) / _known_coverage(observed) + 0.1) / (matrix @ guess + 1e-9)
            weight = matrix.sum(axis=0)
            guess[weight > 0] *= (ratio @ matrix)[weight > 0] / weight[weight > 0]
            reached |= weight > 0
    return reached


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each unknown cell the nearest known value: in time if possible, or else in age."""
    if not known.any():
        return values
    steps = 1000.0 ** np.minimum(np.arange(values.ndim)[::-1], 2)
    nearest = distance_transform_edt(~known, steps, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _guess(system: System) -> tuple[np.ndarray, np.ndarray]:
    network = system.network
    guess, stocks = np.where(network.void, 0.0, 1.0), network.home == 0
    population = network.series["population"]
    born = np.zeros(system.n_edges, dtype=bool)
    if "births" in network.series:
        born[network.series["births"].edges] = True
        guess[born] /= born.sum() / network.groups / network.shape.periods
    reached = _rake(system, guess, stocks | born)
    edges = population.edges.reshape(population.shape)
    guess[edges] = _filled(guess[edges], reached[edges] & ~network.void[edges])
    if network.shape.ages:
        stock = guess[network.grid("population", network.shape.ages, -1)]
        guess[network.grid(INNER[0], network.shape.ages - 1, network.shape.periods)] = stock[
            :, :-1, :-1
        ]
        for name in INNER[1:]:
            guess[network.grid(name, -1)] = stock[:, -1, 1:] / 2
    guess[network.void] = 0
    variance = np.where(reached, LOOSE * guess, 3 * guess) ** 2 + 1
    cells = system.cells(guess)

    for component in system.components:
        series, edges = component.series, component.edges
        size = cells[system.exposures[network.home[edges] - 1]] / 6 + 1
        if series.role == "net":
            guess[edges], variance[edges] = 0.0, (USUAL_RATE * size) ** 2 + 1
            continue
        if series.role != "birth":
            guess[edges] = USUAL_RATE * size / (len(series.flows) / len(network.shape.states.names))
        elif not reached[edges].any():
            share = np.bincount(network.head[edges])[network.head[edges]]
            infants = cells[network.onward[network.head[edges]]]
            guess[edges] = (infants + 1) * (1 if network.shape.ages else USUAL_RATE) / share
        before = guess[series.edges] + 1e-9
        known = _rake(system, guess, np.isin(np.arange(system.n_edges), series.edges))[series.edges]
        ratio = (guess[series.edges] / before).reshape(series.shape)
        real = ~network.void[series.edges]
        guess[series.edges] = (
            real * before * _filled(ratio, (known & real).reshape(series.shape)).ravel()
        )
        counts = guess[series.edges]
        variance[series.edges] = (np.where(known, LOOSE / 3, 1) * counts) ** 2 + counts + 0.1
    return guess, variance
