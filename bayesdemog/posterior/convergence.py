"""Whether the chains agree, and have run long enough."""

import math
from collections.abc import Iterator, Mapping
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from scipy.special import chdtri

from bayesdemog._utils import recording
from bayesdemog._utils.draws import in_batches
from bayesdemog._utils.recording import COUNTS, SAMPLED, SUMS
from bayesdemog._utils.summary import mixing, summarise
from bayesdemog.errors import plural
from bayesdemog.inference.laplace import drift, importance
from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.posterior.frames import stacked
from bayesdemog.posterior.sample import PosteriorSample
from bayesdemog.tables.table import describe_cell

# R-hat passes below the first, and fails above the second. Between them, chance decides.
SURE_R_HAT, MOST_R_HAT = 1.02, 1.05
FALSE_ALARM = 0.005  # over all of a fit's parameters
LEAST_ESS, LEAST_TAIL_ESS = 100, 50
CELL_R_HAT, CELL_SHARE = 1.05, 0.99
MOST_DIVERGENT = 0.005


def convergence(sample: PosteriorSample) -> list[Finding]:
    """The findings on convergence: of the terms, of an account's cells, and on divergences."""
    if sample.approximate:
        return [_approximation(sample), *_cells(sample)]
    return [_terms(sample), *_cells(sample), _divergences(sample)]


def judged(table: pd.DataFrame, chains: int) -> pd.DataFrame:
    """Add to :func:`mixing`'s table each parameter's ``r_hat``, its ``limit``, and ``ok``.

    Over m half-chains that agree, R-hat² − 1 is at most about m χ²(m − 1) / ((m − 1) ESS), where
    ESS is the effective sample size within them. The limit is the value that the largest of so
    many parameters seldom passes. The draws and their distances from the median each have one.
    """
    halves = 2 * chains
    scatter = halves * chdtri(halves - 1, FALSE_ALARM / 2 / len(table)) / (halves - 1)
    r_hat = table[["bulk_r_hat", "folded_r_hat"]].to_numpy()
    within = table[["bulk_within", "folded_within"]].to_numpy()
    limit = np.sqrt(1 + scatter / within).clip(SURE_R_HAT, MOST_R_HAT)
    worse = np.arange(len(table)), np.nan_to_num(r_hat - limit, nan=-1).argmax(axis=1)
    table = table.assign(r_hat=r_hat[worse], limit=limit[worse])
    enough = (table["ess"] >= LEAST_ESS) & ~(table["tail_ess"] < LEAST_TAIL_ESS)
    return table.assign(ok=enough & (table["r_hat"] < table["limit"]))


def _longer(sample: PosteriorSample) -> str:
    how = "a larger `thin`" if sample.has_account else "more `draws` and `tune`"
    return f"Run longer, with {how}, before you use these results."


def _name(row: pd.Series) -> str:
    labels = row.drop(["term", "parameter"]).rename({"applies_to": "for"})
    cell = describe_cell(labels[(labels.index != "for") | (labels != "all")])
    name = f'"{row["term"]}" {row["parameter"]}'
    return name if cell == describe_cell(row[:0]) else f"{name} ({cell})"


def _approximation(sample: PosteriorSample) -> Finding:
    """For a Laplace fit, its own check takes the place of R-hat."""
    check = sample.settings["check"]
    text = (
        _drifts(check["drift"])
        if "drift" in check
        else (_gaps if "gaps" in check else _weights)(check)
    )
    if not check["passed"]:
        text += ' The draws are not corrected, and may be wrong. Use method = "nuts".'
    return Finding(
        "convergence", check["passed"], f"These results are approximate (Laplace). {text}"
    )


def _weights(check: Mapping[str, Any]) -> str:
    text = (
        f"No chains were run. Importance sampling gives a Pareto k of {check['pareto_k']:.2f} and "
        f"{plural(check['importance_ess'], 'effective draw')}"
    )
    if check["passed"]:
        return f"{text}, and has corrected the draws."
    limits = f"at most {importance.HIGHEST_K} and at least {importance.LEAST_ESS}"
    return f"{text}. They should be {limits}."


def _gaps(check: Mapping[str, Any]) -> str:
    (shift, stretch), (most_shift, most_stretch) = check["gaps"]
    return (
        "Every draw is a valid account. Compared with one exact chain, and allowing for chance, "
        f"the means of the rates, cells or totals typically differ by {shift:.2f} sd and their "
        f"spreads by {stretch:.0%} ({_limits()}). Of the single differences, {drift.SHARE:.0%} "
        f"exceed what chance could give by at most {most_shift:.2f} sd and {most_stretch:.0%} "
        f"({_limits(drift.LAX)}). That chain's {check['updates']} updates have an effective sample "
        f"size of {check['exact_ess']}, and need {drift.MOST_SHIFT**-2:.0f}."
    )


def _limits(factor: float = 1) -> str:
    return f"the limits are {factor * drift.MOST_SHIFT:g} sd and {factor * drift.MOST_STRETCH:.0%}"


def _drifts(drifts: list[list[float]] | None) -> str:
    if drifts is None:
        return "Exact chains that started from the draws could hardly move."
    (shift, stretch), (other_shift, other_stretch) = drifts
    return (
        "As a check, exact sampling was started from some of the draws. There "
        f"{drift.SHARE:.0%} of the log rates moved by at most {shift:.2f} sd, and their spread by "
        f"at most {stretch:.0%} ({_limits()}). The worst rate or parameter moved by "
        f"{other_shift:.2f} sd, and its spread by {other_stretch:.0%} ({_limits(drift.LAX)})."
    )


def _terms(sample: PosteriorSample) -> Finding:
    """Split R-hat and bulk and tail ESS of every parameter, judged by :func:`judged`."""
    parameters = list(sample.parameters())
    table = pd.concat([mixing(series.values) for series in parameters], ignore_index=True)
    table = table.dropna(subset=["bulk_r_hat", "ess"])
    if table.empty:
        text = f"There are too few distinct draws to judge. {_longer(sample)}"
        return Finding("convergence", False, text)
    table = judged(table, sample.posterior.sizes["chain"])
    largest = table[["bulk_r_hat", "folded_r_hat"]].max(axis=None)
    text = (
        f"Terms: the largest R-hat is {largest:.3f}, and the smallest effective sample size is "
        f"{table['ess'].min():,.0f} ({table['tail_ess'].min():,.0f} in the tails)."
    )
    if table["ok"].all():
        chance = f" Among {plural(len(table), 'parameter')}, chance explains that R-hat."
        return Finding("convergence", True, text + chance * bool(largest >= SURE_R_HAT))
    labels = stacked([series.labels for series in parameters])
    worst = (table["r_hat"] - table["limit"])[~table["ok"]].idxmax()
    row = table.loc[worst]
    text += (
        f" The worst is {_name(labels.loc[worst])}, with {row['r_hat']:.3f}, {row['ess']:,.0f} and "
        f"{row['tail_ess']:,.0f}. They should be below {row['limit']:.3f}, at least {LEAST_ESS} "
        f"and at least {LEAST_TAIL_ESS}. {_longer(sample)}"
    )
    return Finding("convergence", False, text)


def _cells(sample: PosteriorSample) -> list[Finding]:
    """An account has too many cells to ask that all pass, so a share of them must.

    So must that share of any sums that were kept in their place.
    """
    findings, draws = [], sample.posterior
    for noun, kinds in {"cell": (COUNTS, SAMPLED), "kept sum": (SUMS,)}.items():
        arrays = list(recording.holding(draws, *kinds).values())
        parts = _sampled(arrays) if sample.is_large else [array.values for array in arrays]
        tables = [summarise(part.reshape(*part.shape[:2], -1)) for part in parts if part.size]
        if not tables or (table := pd.concat(tables).dropna(subset=["r_hat"])).empty:
            continue
        every = recording.holding(sample.checked, COUNTS).values() if noun == "cell" else arrays
        read, total = sum(map(len, tables)), sum(math.prod(each.shape[2:]) for each in every)
        among = f", in a fixed random sample of {read:,} of the {total:,}" * (read < total)
        share = (table["r_hat"] < CELL_R_HAT).mean()
        text = (
            f"Account: R-hat is below {CELL_R_HAT} for {np.floor(share * 1000) / 10:g}% of the "
            f"{plural(len(table), noun)} that vary{among} (largest {table['r_hat'].max():.3f}; "
            f"median effective sample size {table['ess'].median():,.0f})."
        )
        ok, needed = bool(share >= CELL_SHARE), f"{CELL_SHARE:.0%} are needed. {_longer(sample)}"
        findings.append(Finding("convergence", ok, text if ok else f"{text} {needed}"))
    return findings


def _sampled(arrays: list[xr.DataArray]) -> Iterator[np.ndarray]:
    """The draws of a random sample of their cells, read a batch at a time."""
    sizes = [math.prod(array.shape[2:]) for array in arrays]
    for array, size, cells in zip(arrays, sizes, recording.checked_cells(sizes), strict=False):
        batches = (batch.values for batch in in_batches(array, size))
        yield np.concatenate([x.reshape(*x.shape[:2], -1)[..., cells] for x in batches], axis=1)


def _divergences(sample: PosteriorSample) -> Finding:
    """Divergent transitions of NUTS, which mark a part of the posterior that it cannot enter."""
    if "diverging" not in sample.groups["sample_stats"]:
        text = (
            f"{UNCHECKED}whether any draw diverged, since the sampler did not say. If the draws "
            "come from an approximation, R-hat cannot tell whether they are right."
        )
        return Finding("convergence", True, text)
    diverging = sample.groups["sample_stats"]["diverging"].values
    if not diverging.any():
        return Finding("convergence", True, "No draw diverged.")
    text = f"{diverging.sum():,} of {diverging.size:,} draws diverged."
    ok = bool(diverging.mean() <= MOST_DIVERGENT)
    if not ok:
        text += " Part of the posterior may be missed. Use fewer terms, or narrower priors."
    return Finding("convergence", ok, text)
