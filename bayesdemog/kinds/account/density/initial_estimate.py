"""A real-valued account close to the sources. It guides the sampler, and is never a result.

Raking (iterative proportional fitting) shares each source's rows among their edges, which gives
each edge a guess and a loose variance. Weighted least squares then balances those guesses and the
sources' rows against the identities, in the manner of Stone, Champernowne and Meade (1942).
"""

from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.ndimage import distance_transform_edt

from bayesdemog.kinds.account.density import factors
from bayesdemog.kinds.account.density.gaussian import ConstrainedLeastSquares
from bayesdemog.kinds.account.density.system import Component, ObservedSource, System
from bayesdemog.kinds.account.structure.network import INNER

USUAL_RATE = 0.01  # for each person and period, until a source says otherwise
LOOSE = 0.3  # the cv of a guess


class InitialEstimate:
    """Nothing is worked out until it is asked for, since a saved fit needs none of it."""

    def __init__(self, system: System) -> None:
        self.system = system

    @cached_property
    def _raked(self) -> tuple[np.ndarray, np.ndarray]:
        return _guess(self.system)

    @cached_property
    def coverage(self) -> dict[str, float]:
        """A known or crude ratio for each source."""
        sources = self.system.observed
        coverage = {seen.measurement.name: _known_coverage(seen) for seen in sources}
        if learnt := [seen for seen in sources if seen.measurement.source._learnt]:
            cells = self._fit(coverage, doubted=learnt)
            for observed in learnt:
                ratio = (_whole_counts(observed).sum() + 1) / max(
                    cells[observed.cells].sum() + 1, 1
                )
                most = 0.99 if observed.measurement.source.model == "binomial" else 100
                coverage[observed.measurement.name] = float(np.clip(ratio, 0.01, most))
        return coverage

    @cached_property
    def cells(self) -> np.ndarray:
        """The estimate."""
        return self._fit(self.coverage)

    @property
    def rough(self) -> np.ndarray:
        """The cells from raking alone, which solves nothing and does not keep the identities.

        A stock between two dates lies midway between what its cohort's two ends imply.
        """
        network, edges = self.system.network, self._raked[0].copy()
        gain = np.append(0, network.balance @ edges)
        for name in INNER if network.shape.ages else ():
            inner = network.series[name].edges
            edges[inner] += (gain[network.tail[inner]] - gain[network.head[inner]]) / 2
        least, most = self.system.density.least, self.system.density.most
        return self.system.cells(edges.clip(least[: len(edges)], most[: len(edges)]))

    def _pseudo_observations(
        self, coverage: dict[str, float], doubted: list[ObservedSource]
    ) -> tuple[np.ndarray, ...]:
        """The (cell, precision, mean) of each edge's guess, and then of each source's rows.

        A ``doubted`` source gets a cv of one, so that the others set the level.
        """
        system, (guess, variance) = self.system, self._raked
        a, b, typical = (
            np.ones(system.factor_count),
            np.zeros(system.factor_count),
            system.cells(guess),
        )
        b[system.density.kind == factors.NET] = 1.0
        for observed in system.observed:
            a[observed.factors] = observed.measurement.row_coverage(
                coverage[observed.measurement.name]
            )
            b[observed.factors] = 0.01 * (observed.measurement.source.model == "negative-binomial")
            typical[observed.cells] = np.abs(_whole_counts(observed))
        normals = factors.gaussian_approximation(system.density, typical, a, b)
        for observed in doubted:
            normals[observed.factors, 0] = 1 / (
                1 / normals[observed.factors, 0] + typical[observed.cells] ** 2
            )
        rows = system.density.kind >= factors.NORMAL
        parts = [
            (np.arange(system.n_edges), 1 / variance, guess),
            (system.density.cell[rows], normals[rows, 0], normals[rows, 2]),
        ]
        # An exact source's range has no factor, but holds its cell as a normal of that width would.
        for seen in (seen for seen in system.observed if seen.measurement.source.model == "exact"):
            width = (seen.most - seen.least).clip(max=factors.WIDEST)
            ranges = seen.cells, 12 / (width + 1) ** 2, seen.measurement.counts
            parts.append(tuple(part[width > 0] for part in ranges))  # type: ignore[arg-type]
        return tuple(map(np.concatenate, zip(*parts, strict=True)))

    def _fit(
        self,
        coverage: dict[str, float],
        doubted: list[ObservedSource] | None = None,
        rng: np.random.Generator | None = None,
    ) -> np.ndarray:
        """The least-squares cells, within their bounds. ``rng`` adds noise to what is fitted."""
        coverage, size = dict(coverage), self.system.cell_count
        for observed in self.system.observed:
            if rng and observed.measurement.source._learnt:
                coverage[observed.measurement.name] *= rng.uniform(0.99, 1.01)
        cells, weight, centre = self._pseudo_observations(coverage, doubted or [])
        if rng:
            centre = centre + rng.standard_normal(len(centre)) / np.sqrt(weight)
        precision = sparse.diags_array(np.bincount(cells, weight, size))
        pull = np.bincount(cells, weight * centre, size)
        fitted = ConstrainedLeastSquares(self.system, precision).account(pull)
        least, most = self.system.density.least, self.system.density.most
        return self.system.cells(fitted.clip(least, most)[: self.system.n_edges])

    def dispersed(self, rng: np.random.Generator) -> np.ndarray:
        """Real-valued edges that stray from the estimate by more than a posterior draw would."""
        return self._fit(self.coverage, rng=rng)[: self.system.n_edges]

    def precision(self) -> tuple[np.ndarray, np.ndarray]:
        """Roughly, the precision of each edge under the system model, and each cell in sources."""
        system, n_edges = self.system, self.system.n_edges
        cells, weight, _ = self._pseudo_observations(self.coverage, [])
        by_model = 1e-3 / (self.cells[:n_edges] ** 2 + 1)
        for component in system.counts:
            count = np.abs(self.cells[component.edges])
            by_model[component.edges] = 1 / (count + (0.1 * count) ** 2 + 0.3)
        for net in system.nets:
            by_model[net.edges] = self.spread(net) ** -2
        return by_model, np.bincount(cells[n_edges:], weight[n_edges:], system.cell_count)

    def spread(self, net: Component) -> np.ndarray:
        """A net flow's sd on each edge, from its scatter among cells of one state and age."""
        series = net.series
        values = self.cells[series.edges].reshape(series.shape)
        within = tuple(k for k, axis in enumerate(series.axes) if axis not in ("state", "age"))
        spread = np.sqrt(2 * values.var(axis=within, keepdims=True) + 1)
        return np.broadcast_to(spread, series.shape).ravel()[net.rows]


def _whole_counts(observed: ObservedSource) -> np.ndarray:
    """Each row's count, grossed up if it stands for only a share of its cells."""
    return observed.measurement.counts / observed.measurement.share


def _known_coverage(observed: ObservedSource) -> float:
    """A source's coverage if that is given, and otherwise a place to start from."""
    given, model = observed.measurement.source.coverage, observed.measurement.source.model
    return given if isinstance(given, float) else 0.9 if model == "binomial" else 1.0


def _rake(system: System, guess: np.ndarray, among: np.ndarray) -> np.ndarray:
    """Scale some edges, in place, until they sum to the sources' rows. Return those reached."""
    reached = np.zeros(system.n_edges, dtype=bool)
    margins = []

    def scale(matrix: sparse.csr_array, counts: np.ndarray) -> None:
        weight = matrix.sum(axis=0)
        edges = np.flatnonzero(weight)
        guess[edges] *= ((counts / (matrix @ guess + 1e-9)) @ matrix)[edges] / weight[edges]

    anchored = reached.copy()  # by a source of known coverage
    for observed in sorted(system.observed, key=lambda seen: seen.measurement.source._learnt):
        closed = np.isfinite(observed.measurement.upper)
        matrix = observed.measurement.matrix[closed]
        if among[matrix.indices].all() and (matrix.data > 0).all():
            counts = _whole_counts(observed)[closed].clip(0) / _known_coverage(observed) + 0.1
            if not observed.measurement.source._learnt:
                anchored[matrix.indices] = True
            elif (held := 2 * (matrix @ (guess * anchored)) > matrix @ guess).any():
                # Its coverage may be far from one, so it takes its level from those sources.
                counts *= (matrix @ guess)[held].sum() / counts[held].sum()
            margins.append((matrix, counts))
            scale(matrix, counts)
            reached[matrix.indices] = True
    for margin in margins * 2:
        scale(*margin)
    return reached


def _filled(values: np.ndarray, known: np.ndarray) -> np.ndarray:
    """Give each unknown cell the nearest known value: in time if possible, or else in age."""
    if not known.any():
        return values
    steps = 1000.0 ** np.minimum(np.arange(values.ndim)[::-1], 2)
    nearest = distance_transform_edt(~known, steps, return_distances=False, return_indices=True)
    return values[tuple(nearest)]


def _guess(system: System) -> tuple[np.ndarray, np.ndarray]:
    """A mean and a variance for each edge: first the stocks, then the flows out of their size."""
    network = system.network
    guess, stocks = np.where(network.structural_zeros, 0.0, 1.0), network.home == 0
    population = network.series["population"]
    born = np.zeros(system.n_edges, dtype=bool)
    if "births" in network.series:
        born[network.series["births"].edges] = True
        guess[born] /= born.sum() / network.groups / network.shape.periods
    reached = _rake(system, guess, stocks | born)
    edges = population.edges.reshape(population.shape)
    guess[edges] = _filled(guess[edges], reached[edges] & ~network.structural_zeros[edges])
    if network.shape.ages:
        stock = guess[network.grid("population", network.shape.ages, -1)]
        guess[network.grid(INNER[0], network.shape.ages - 1, network.shape.periods)] = stock[
            :, :-1, :-1
        ]
        for name in INNER[1:]:
            guess[network.grid(name, -1)] = stock[:, -1, 1:] / 2
    guess[network.structural_zeros] = 0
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
        real = ~network.structural_zeros[series.edges]
        guess[series.edges] = (
            real * before * _filled(ratio, (known & real).reshape(series.shape)).ravel()
        )
        counts = guess[series.edges]
        variance[series.edges] = (np.where(known, LOOSE / 3, 1) * counts) ** 2 + counts + 0.1
    return guess, variance
