"""Drawing whole accounts forward from an opening population, many draws at once.

In each period the expected account is found first. Then, triangle by triangle, those who come
from outside are Poisson, and those who leave are a multinomial share of those who are there, or
have just moved in. So every draw keeps the identities, and no count is negative.
"""

from collections.abc import Iterable, Mapping
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy import sparse

from bayesdemog._utils.spec import variable
from bayesdemog.ctmc import pool
from bayesdemog.errors import InputError
from bayesdemog.kinds.account.density.factors import LEAST_EXPOSURE, LEAST_SD
from bayesdemog.kinds.account.density.system import LIMIT, System
from bayesdemog.kinds.account.simulation.pool import send
from bayesdemog.kinds.account.structure.network import UPPER, Network, group_sums, selection
from bayesdemog.tables.table import Table

ROUNDS, TOLERANCE = 100, 1e-5  # of the fixed-point iteration for a period's expected account
MOST_MOVES = 200  # by one person in one triangle
NOBODY = 1e-9  # stands for no people, so that an empty cell still has a chance of leaving
LEAVING = ("move", "exit", "out")
# The stages of a period, in the order in which their nodes are drawn: the upper triangles, the
# lower ones, the youngest lower one, which needs the mothers' exposure, and the open group's sum.
ORIGIN, LATER, NEWBORN, JUNCTION = STAGES = range(4)


class FixedTotals(NamedTuple):
    """A scenario: totals that a component must meet. ``row`` has each edge's total, or -1."""

    row: np.ndarray
    counts: np.ndarray
    table: Table


class Simulator:
    """Draws accounts with the structure of one system.

    ``rates`` and ``spreads`` are over (draw, slot), and a spread matters only for a net flow.
    Inside, ``counts`` is over (draw, edge) and is filled in place, and ``flows`` lists the edges
    of the period or stage in hand.
    """

    def __init__(self, system: System, scenarios: Mapping[str, FixedTotals] | None = None) -> None:
        self.system, self.network, self.scenarios = (
            system,
            system.network,
            list((scenarios or {}).values()),
        )
        network, nodes = self.network, self.network.nodes
        self._balances: dict[
            bytes, sparse.csr_array
        ] = {}  # some nodes' rows, which are slow to cut
        self._stage, self._period = np.full((2, network.node_count), -1, dtype=np.int16)
        self._stage[network.onward >= 0] = JUNCTION
        self._stage[nodes] = LATER if network.shape.ages else ORIGIN
        if network.shape.ages:
            self._stage[nodes[..., UPPER, :]], self._stage[nodes[..., 0, 0, :]] = ORIGIN, NEWBORN
        self._period[nodes] = np.arange(network.shape.periods)
        # A junction belongs to the period of the triangles that feed it.
        ahead = network.head[network.onward[nodes]]
        joins = self._stage[ahead] == JUNCTION
        self._period[ahead[joins]] = self._period[nodes[joins]]
        self._exposure, self._slot = np.zeros((2, system.n_edges), dtype=np.int32)
        self._scale, self._role = np.zeros(system.n_edges), np.full(system.n_edges, "", dtype="U8")
        for component in system.components:
            self._exposure[component.edges], self._scale[component.edges] = (
                component.exposure,
                component.scale,
            )
            self._slot[component.edges] = np.arange(component.slots.start, component.slots.stop)
            self._role[component.edges] = component.series.role
        for scenario in self.scenarios:
            self._role[(scenario.row >= 0) & (self._role != "")] = "fixed"

    def run(
        self, opening: np.ndarray, rates: np.ndarray, spreads: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """Accounts over (draw, edge), from opening populations over (draw, cell)."""
        network = self.network
        # With an edge's draws together, a sparse product reads only the edges that it needs.
        counts = np.zeros((len(rates), network.size), order="F")
        counts[:, network.opening] = opening
        for period in range(network.shape.periods):
            flows = np.flatnonzero((self._role != "") & (self._period[network.home] == period))
            sds = spreads[:, self._slot[flows]]
            expected = self._expected(counts.copy("F"), flows, rates, sds, period)
            means = self._meet_scenarios(flows, expected[:, flows], sds, rng)
            for stage in STAGES:
                now = self._stage[network.home[flows]] == stage
                self._draw_gains(counts, flows[now], means[:, now], sds[:, now], rng)
                self._draw_leavers(counts, flows[now], expected, rng)
                self._carry_on(counts, period, [stage])
            for scenario in self.scenarios:
                self._make_up(counts, flows, scenario)
            if max(counts.max(), -counts.min()) > LIMIT:
                raise InputError("the simulated population grows past 2 billion in one cell.")
        if counts[:, network.structural_zeros].any():
            raise InputError(
                "zeros: simulated people reach cells that must be empty, and cannot leave in time."
            )
        return counts.astype(np.int32, order="C")

    def _present(self, counts: np.ndarray, nodes: np.ndarray) -> np.ndarray:
        """What enters each node less what leaves it, on the edges that are filled so far."""
        if (key := nodes.tobytes()) not in self._balances:
            self._balances[key] = self.network.balance[nodes - 1]
        return (self._balances[key] @ counts.T).T

    def _carry_on(self, counts: np.ndarray, period: int, stages: Iterable[int]) -> None:
        """Put those who are left in each node on its survivors' edge, a stage at a time."""
        for stage in stages:
            nodes = np.flatnonzero((self._period == period) & (self._stage == stage))
            onward = self.network.onward[nodes]
            counts[:, onward] = np.maximum(counts[:, onward] + self._present(counts, nodes), 0)

    def _expected(
        self,
        counts: np.ndarray,
        flows: np.ndarray,
        rates: np.ndarray,
        spreads: np.ndarray,
        period: int,
    ) -> np.ndarray:
        """The account in which each flow is its rate times the exposure that the flows leave.

        It is found by fixed-point iteration, with the scenarios and the balance of moves imposed.
        """
        network = self.network
        exposure, rates = self.system.matrix[self._exposure[flows]], rates[:, self._slot[flows]]
        counted, rates = self._exposure[flows] == self.system.n_edges, rates * self._scale[flows]
        leaving = np.isin(self._role[flows], LEAVING)
        least = np.where(leaving, 3 * NOBODY, LEAST_EXPOSURE)
        nodes, row = np.unique(network.home[flows[leaving]], return_inverse=True)
        join, onward = selection(row, len(nodes)), network.onward[nodes]
        # Each leaver takes some exposure away. Allowing for that (a Newton step in each triangle)
        # keeps the iteration stable however high the rates are.
        taken = exposure[leaving].multiply(selection(onward[row], network.size)).sum(axis=1)
        damping = 1 + (rates[:, leaving] * taken) @ join
        balancing, hub = self._net_moves(flows)
        burden = _shares(_rounded_sd(spreads[:, balancing]) ** 2, hub)
        pooled = self._pool(flows)
        self._carry_on(counts, period, STAGES)
        for _ in range(ROUNDS):
            before = counts[:, flows]
            means = rates * np.where(counted, 1, np.maximum(counts @ exposure.T, least))
            means = means.clip(-LIMIT, LIMIT)
            gone = before[:, leaving] @ join
            there = (gone + counts[:, onward] + self._present(counts, nodes)).clip(NOBODY)
            gone += (means[:, leaving] @ join - gone) / damping
            gone = np.where(network.structural_zeros[onward], there, np.minimum(gone, there))
            means[:, leaving] = gone[:, row] * _shares(means[:, leaving] + 1e-300, row)
            means[:, balancing] -= group_sums(means[:, balancing], hub)[:, hub] * burden
            for scenario in self.scenarios:
                edges = np.flatnonzero(scenario.row[flows] >= 0)
                given = scenario.row[flows[edges]], scenario.counts, network.signed[flows[edges]]
                means[:, edges] = _scaled(means[:, edges], *given)
            counts[:, flows] = means
            if pooled:
                outs, ins = pooled
                counts[:, outs], counts[:, ins] = pool.balanced(counts[:, outs], counts[:, ins])
            self._carry_on(counts, period, STAGES)
            if np.allclose(counts[:, flows], before, rtol=TOLERANCE, atol=TOLERANCE):
                break
        return counts

    def _net_moves(self, flows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Which flows are net moves, and for each, the group within which they sum to zero."""
        hub = self.network.tail[flows]
        chosen = (self._role[flows] == "net") & (hub > 0)
        return chosen, np.unique(hub[chosen], return_inverse=True)[1]

    def _pool(self, flows: np.ndarray) -> list[np.ndarray]:
        """The edges out and in, over (hub, state), of the hubs that these flows pass through."""
        if not np.isin(self._role[flows], ("out", "in")).any():
            return []
        sides = pool_edges(self.network)
        used = np.isin(sides, flows).any(axis=(0, 2))
        return [side[used] for side in sides]

    def _meet_scenarios(
        self, flows: np.ndarray, means: np.ndarray, spreads: np.ndarray, rng: np.random.Generator
    ) -> np.ndarray:
        """The means, with each fixed total shared among its cells as counts."""
        for scenario in self.scenarios:
            edges = np.flatnonzero(scenario.row[flows] >= 0)
            if len(edges):
                rows, row = np.unique(scenario.row[flows[edges]], return_inverse=True)
                totals = np.broadcast_to(scenario.counts[rows], (len(means), len(rows)))
                if self.network.signed[flows[edges[0]]]:
                    means[:, edges] = _normal_with_sums(
                        means[:, edges], spreads[:, edges], row, totals, rng
                    )
                else:
                    means[:, edges] = _multinomial(totals, means[:, edges] + 1e-12, row, rng)
        return means

    def _draw_gains(
        self,
        counts: np.ndarray,
        flows: np.ndarray,
        means: np.ndarray,
        spreads: np.ndarray,
        rng: np.random.Generator,
    ) -> None:
        """Births, arrivals, and the net and fixed flows."""
        role = self._role[flows]
        counts[:, flows[role == "fixed"]] = means[:, role == "fixed"]
        coming = np.isin(role, ("birth", "arrival"))
        counts[:, flows[coming]] = rng.poisson(means[:, coming])
        balancing, hub = self._net_moves(flows)
        net = (role == "net") & ~balancing
        counts[:, flows[net]] = np.rint(rng.normal(means[:, net], _rounded_sd(spreads[:, net])))
        if balancing.any():
            totals = np.zeros((len(means), hub.max() + 1))
            counts[:, flows[balancing]] = _normal_with_sums(
                means[:, balancing], spreads[:, balancing], hub, totals, rng
            )
        self._keep_positive(counts, flows)

    def _draw_leavers(
        self, counts: np.ndarray, flows: np.ndarray, expected: np.ndarray, rng: np.random.Generator
    ) -> None:
        """Those who are there leave first, then those who moved in, until nobody moves on."""
        if not len(leaving := flows[np.isin(self._role[flows], LEAVING)]):
            return
        nodes, row = np.unique(self.network.home[leaving], return_inverse=True)
        chance, later_chance = self._chances(expected, flows, nodes)
        if pooled := self._pool(flows):
            outs, ins = pooled
            pull = (
                pool.attractions(expected[:, outs], expected[:, ins])
                * ~self.network.structural_zeros[ins]
            )
        weights = expected[:, leaving] + 1e-300
        at_risk = there = self._present(counts, nodes)
        for _ in range(MOST_MOVES):
            if not (gone := rng.binomial(at_risk.astype(np.int64), chance)).any():
                break
            earlier = counts[:, outs] if pooled else 0
            counts[:, leaving] += _multinomial(gone, weights, row, rng)
            if pooled:
                sent, taken = send(counts[:, outs] - earlier, pull, rng)
                counts[:, outs], counts[:, ins] = earlier + sent, counts[:, ins] + taken
            stayed, there = there - gone, self._present(counts, nodes)
            at_risk, chance = there - stayed, later_chance

    def _chances(
        self, expected: np.ndarray, flows: np.ndarray, nodes: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray]:
        """The chances of leaving, for those who are there and for those who move in.

        Together they give the expected number of leavers. A newcomer has half the exposure, and so
        half the chance, unless more must leave than that allows.
        """
        onward, balance = self.network.onward[nodes], self.network.balance[nodes - 1]
        drawn = flows[np.isin(self._role[flows], (*LEAVING, "in"))]
        coming, going = (expected[:, drawn] @ (balance[:, drawn] == side).T for side in (1, -1))
        there = (expected[:, onward] + self._present(expected, nodes) + going - coming).clip(0)
        first = (going / np.maximum(there + coming / 2, NOBODY)).clip(0, 1)
        later = ((going - there) / np.maximum(coming, NOBODY)).clip(first / 2, 1)
        closed = self.network.structural_zeros[onward]
        return np.where(closed, 1, first), np.where(closed, 1, later)

    def _keep_positive(self, counts: np.ndarray, flows: np.ndarray) -> None:
        """A net or fixed flow cannot take more people than there are."""
        network = self.network
        nodes, home = np.unique(network.home[flows], return_inverse=True)
        sign = np.where(network.head[flows] == network.home[flows], 1, -1)
        hubs = network.signed[flows] * network.tail[flows]
        for draw in np.flatnonzero((self._present(counts, nodes) < 0).any(axis=1)):
            account = counts[draw]
            while ((there := self._present(account, nodes)[home]) < 0).any():
                k = np.argmax((there < 0) & (sign * account[flows] < 0))
                back = min(-there[k], -sign[k] * account[flows[k]])
                account[flows[k]] += sign[k] * back
                if hubs[k]:
                    # Those who did not leave did not arrive either.
                    gainers = flows[hubs == hubs[k]]
                    gains = account[gainers].clip(0)
                    account[gainers] -= np.diff(np.minimum(gains.cumsum(), back), prepend=0)

    def _make_up(self, counts: np.ndarray, flows: np.ndarray, scenario: FixedTotals) -> None:
        """Take what a fixed total could not take from one cell from others that have people."""
        network, edges = self.network, flows[scenario.row[flows] >= 0]
        rows, row = np.unique(scenario.row[edges], return_inverse=True)
        short = scenario.counts[rows] - group_sums(counts[:, edges], row)
        for draw, k in np.argwhere(short):
            account, sign, owed = counts[draw], np.sign(short[draw, k]), abs(short[draw, k])
            fullest = np.argsort(-account[network.onward[network.home[edges[row == k]]]])
            for edge in edges[row == k][fullest]:
                ends = network.tail[edge], network.head[edge]
                losing, gaining = (self._path(node) for node in ends[:: int(sign)])
                taken = min(owed, account[losing].min())
                account[edge] += sign * taken
                account[losing] -= taken
                account[gaining] += taken
                if (owed := owed - taken) == 0:
                    break
            else:
                raise scenario.table.error(
                    rows[k], "in some draws this takes more people than there are."
                )

    def _path(self, node: int) -> list[int]:
        """The edges that carry a node's survivors to the end of its period."""
        path, period = [], self._period[node]
        while node > 0 and self._period[node] == period:
            path.append(self.network.onward[node])
            node = self.network.head[path[-1]]
        return path


def pool_edges(network: Network) -> list[np.ndarray]:
    """A pool's edges out and in, each over (hub, state)."""
    states = len(network.shape.states.names)
    return [network.series[name].edges.reshape(states, -1).T for name in ("moves_out", "moves_in")]


def _rounded_sd(spread: np.ndarray) -> np.ndarray:
    """The sd of a normal that, once rounded, has the net flow's. Rounding adds 1/12 in variance."""
    return np.sqrt(spread**2 + LEAST_SD**2 - 1 / 12)


def _scaled(
    means: np.ndarray, row: np.ndarray, totals: np.ndarray, signed: np.ndarray
) -> np.ndarray:
    """The expected counts given their totals: scaled to them, or for a net flow shifted."""
    gaps = totals[row] - group_sums(means, row)[:, row]
    shifted = means + gaps * _shares(np.abs(means) + 1e-9, row)
    return np.where(signed, shifted, totals[row] * _shares(np.abs(means) + 1e-300, row))


def _shares(weights: np.ndarray, row: np.ndarray) -> np.ndarray:
    """Each weight, over (draw, member), as a share of the sum in the member's row."""
    return weights / group_sums(weights, row)[:, row]


def _by_rank(row: np.ndarray) -> list[np.ndarray]:
    """The first member of every row, then the second, and so on."""
    order = np.argsort(row, kind="stable")
    rank = np.arange(len(row)) - np.searchsorted(row[order], row[order])
    return np.split(order[np.argsort(rank, kind="stable")], np.cumsum(np.bincount(rank))[:-1])


def _multinomial(
    totals: np.ndarray, weights: np.ndarray, row: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """Share each row's total among its members, as a multinomial drawn by successive binomials."""
    left, out, ranks = np.array(totals, dtype=np.int64), np.zeros(weights.shape), _by_rank(row)
    later, chance = np.zeros(left.shape), np.empty(weights.shape)
    for members in ranks[::-1]:
        later[:, row[members]] += weights[:, members]
        chance[:, members] = weights[:, members] / later[:, row[members]]
    for members in ranks:
        out[:, members] = drawn = rng.binomial(left[:, row[members]], chance[:, members])
        left[:, row[members]] -= drawn
    return out


def _normal_with_sums(
    means: np.ndarray,
    spreads: np.ndarray,
    row: np.ndarray,
    totals: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """Normal draws given each row's sum, by systematic rounding, so that the sums stay exact."""
    sd = _rounded_sd(spreads)
    values = rng.normal(means, sd)
    values += (totals - group_sums(values, row, totals.shape[1]))[:, row] * _shares(sd**2, row)
    running, out = rng.uniform(0.001, 0.999, totals.shape), np.empty(values.shape)
    for members in _by_rank(row):
        before = np.floor(running[:, row[members]])
        running[:, row[members]] += values[:, members]
        out[:, members] = np.floor(running[:, row[members]]) - before
    return out


def overdispersed_rates(
    name: str, system: System, rates: np.ndarray, draws: xr.Dataset, rng: np.random.Generator
) -> np.ndarray:
    """Each cell's rate, over (draw, slot): the terms' value times a gamma with mean one.

    Its cv is the component's dispersion in ``draws``. One that has none there keeps the terms'.
    """
    keys = [variable(name, component.series.name, "dispersion") for component in system.counts]
    shapes = [
        np.maximum(draws[key].values.reshape(-1, 1), 1e-5) ** -2 if key in draws else None
        for key in keys
    ]
    return with_gamma_noise(system, rates, shapes, rng)


def with_gamma_noise(
    system: System, rates: np.ndarray, shapes: Iterable[np.ndarray | None], rng: np.random.Generator
) -> np.ndarray:
    """The same, given the gamma's shape over (draw, 1) for each of the system's ``counts``."""
    rates = rates.copy()
    for component, shape in zip(system.counts, shapes, strict=True):
        if shape is not None:
            group = np.arange(len(component.edges)) if component.group is None else component.group
            factors = rng.standard_gamma(shape, (len(rates), group.max() + 1)) / shape
            rates[:, component.slots] *= factors[:, group]
    return rates
