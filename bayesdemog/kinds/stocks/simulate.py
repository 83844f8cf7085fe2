"""Drawing stocks from known rates."""

import numpy as np
import pandas as pd

from bayesdemog.ctmc.exponential import exponential
from bayesdemog.errors import InputError
from bayesdemog.kinds.population import NO_SCORES
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.kinds.stocks.likelihood import StocksLikelihood
from bayesdemog.tables.table import Table

# Births and moves take turns this often in each stretch of constant rates.
TURNS = 200
MOST_PEOPLE = 1e15
MOST_SAMPLED = 10**9 - 1  # NumPy's limit for drawing without replacement


def simulate_counts(
    likelihood: StocksLikelihood,
    rates: np.ndarray,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
    scores: np.ndarray = NO_SCORES,
) -> np.ndarray:
    """New counts over (node, counted state), made in the way that the table's were.

    Every cohort starts from its first stock in the table or, for samples, from its shares in
    ``start``.
    """
    cohorts = likelihood.cohorts
    a = likelihood.matrices(rates, scores)
    rates = likelihood.own(np.ravel(rates)).reshape(-1, len(cohorts.flows))
    if not np.isfinite(a).all() or a.max() * cohorts.counts.sum() > MOST_PEOPLE:
        raise InputError("these rates give too many people to simulate. Give lower ones.")
    if cohorts.sample is not None:
        return _samples(cohorts, a, start, rng)
    counts = _same_people(likelihood, rates, a, rng)
    return np.maximum(counts * (1 + cohorts.cv * rng.standard_normal(counts.shape)), 0).round()


def simulate_table(
    likelihood: StocksLikelihood,
    table: Table,
    rates: np.ndarray,
    rng: np.random.Generator,
    start: np.ndarray | None = None,
    scores: np.ndarray = NO_SCORES,
) -> pd.DataFrame:
    """The same counts, with the labels of the table's rows."""
    cohorts, counts = likelihood.cohorts, simulate_counts(likelihood, rates, rng, start, scores)
    node, state = np.indices(counts.shape).reshape(2, -1)
    rows = np.where(cohorts.rows >= 0, cohorts.rows, cohorts.rows.max(axis=1, keepdims=True))
    frame = table.frame.iloc[rows.ravel()].reset_index(drop=True)
    counts = counts.astype(np.int64) if (counts % 1 == 0).all() else counts
    return frame.assign(state=np.array(cohorts.names)[state], count=counts[node, state])


def _same_people(
    likelihood: StocksLikelihood, rates: np.ndarray, a: np.ndarray, rng: np.random.Generator
) -> np.ndarray:
    """The true stocks. To meet a given total, people leave or join whatever their state."""
    cohorts = likelihood.cohorts
    counts = cohorts.counts.round().astype(np.int64)
    for node in cohorts.reached:
        wanted, counts[node] = counts[node].sum(), 0
        for leg in range(*cohorts.legs[node : node + 2]):
            people = counts[cohorts.parent[leg]]
            if cohorts.is_birth.any() and likelihood.memory:
                counts[node] += _move_and_add(people, a[leg], rng)
            elif cohorts.is_birth.any():
                counts[node] += _breed(likelihood, rates, leg, people, rng)
            else:
                counts[node] += _move(people, a[leg], rng)
        total = counts[node].sum()
        if cohorts.total_given and total > max(wanted, MOST_SAMPLED):
            counts[node] = rng.binomial(counts[node], wanted / total)
        elif cohorts.total_given and total > wanted:
            counts[node] = rng.multivariate_hypergeometric(counts[node], wanted)
        elif cohorts.total_given and total > 0:
            counts[node] += rng.multinomial(wanted - total, counts[node] / total)
    return counts


def _move(people: np.ndarray, p: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The closing stock of the counted states, as a sum of multinomials with the rows of ``p``."""
    return rng.multinomial(people, p / p.sum(axis=1, keepdims=True)).sum(axis=0)[:-1]


def _move_and_add(people: np.ndarray, a: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """The same where a row of ``a`` has children too, who are taken as Poisson."""
    children = (1 - 1 / a.sum(axis=1)).clip(0)
    return _move(people, a, rng) + rng.poisson(people * children @ a)[:-1]


def _breed(
    likelihood: StocksLikelihood,
    rates: np.ndarray,
    leg: int,
    people: np.ndarray,
    rng: np.random.Generator,
) -> np.ndarray:
    """The closing stock of a leg with births, by Strang splitting.

    Each turn is half a step of moves, a whole step of pure births (a Yule process, whose growth is
    negative binomial), and another half step of moves.
    """
    cohorts, (line,) = likelihood.cohorts, likelihood.lines[leg]
    for k, length in zip(line.generator, np.diff(line.edges), strict=True):
        q = cohorts.generators(rates[k] * ~cohorts.is_birth)
        half = exponential(q, length / TURNS / 2)[:-1]
        fertility = np.bincount(cohorts.origin, rates[k] * cohorts.is_birth, cohorts.size)
        childless = np.exp(-fertility * length / TURNS)
        for _ in range(TURNS):
            people = _move(people, half, rng)
            people += rng.negative_binomial(people.clip(1), childless) * (people > 0)
            people = _move(people, half, rng)
    return people


def _samples(
    cohorts: Cohorts, a: np.ndarray, start: np.ndarray | None, rng: np.random.Generator
) -> np.ndarray:
    """A multinomial sample of each node's effective size, scaled up to its total in the table."""
    assert cohorts.sample is not None
    shares = cohorts.counts + 1e-200
    if start is not None and start.size:
        shares[cohorts.roots] = start
    for node in range(len(shares)):
        legs = np.arange(*cohorts.legs[node : node + 2])
        if len(legs):
            old = cohorts.parent[legs]
            shares[node] = np.einsum(
                "l,li,lij->j", cohorts.totals[old] + 1e-9, shares[old], a[legs]
            )[:-1]
        shares[node] = (shares[node] + 1e-300) / (shares[node] + 1e-300).sum()
    size = np.maximum(cohorts.sample.round(), 1)
    return rng.multinomial(size.astype(np.int64), shares) * (cohorts.totals / size)[:, None]
