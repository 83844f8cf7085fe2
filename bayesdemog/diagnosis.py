"""A plain-language verdict on a fit."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd

from bayesdemog import laplace
from bayesdemog.agreement import LEAST_DRAWS, Agreement
from bayesdemog.errors import listing, plural
from bayesdemog.kind import Finding
from bayesdemog.summary import COLUMNS, summarise
from bayesdemog.tables.table import describe_cell

if TYPE_CHECKING:
    from bayesdemog.fit import Fit

TOPICS = {
    "convergence": "Converged",
    "identification": "Identified",
    "fit": "Fits the data",
    "agreement": "Sources agree",
}
TERM_R_HAT, LEAST_ESS = 1.02, 100
CELL_R_HAT, CELL_SHARE = 1.05, 0.99
MOST_DIVERGENT = 0.005
# Variance ratios above which a rate is mostly, or partly, its prior.
UNINFORMED, WEAK = 0.5, 0.15


class Diagnosis:
    """What :meth:`Fit.diagnose` found. Print it to read it.

    Attributes
    ----------
    converged, identified, fits, agree
        Whether every check of that topic passed.
    contributions
        With several data entries, a row for each rate and entry. ``share`` is the entry's share
        of the rate's precision; the prior has what is left. ``conflict`` is a z score, above zero
        if the entry would put the rate higher than the rest do. Otherwise None.
    findings
        Each check's ``topic``, ``ok`` and ``text``.
    """

    def __init__(
        self, findings: Iterable[Finding], contributions: pd.DataFrame | None = None
    ) -> None:
        self.contributions = contributions
        self.findings = tuple(sorted(findings, key=lambda own: list(TOPICS).index(own.topic)))
        self.converged, self.identified, self.fits, self.agree = map(self._passed, TOPICS)

    def _passed(self, topic: str) -> bool:
        return all(own.ok for own in self.findings if own.topic == topic)

    def __repr__(self) -> str:
        lines = []
        for topic, title in TOPICS.items():
            if texts := [f"  {own.text}" for own in self.findings if own.topic == topic]:
                lines += [f"{title}: {'yes' if self._passed(topic) else 'NO'}", *texts]
        return "\n".join(lines)


def diagnose(fit: "Fit") -> Diagnosis:
    if fit._prior_only:
        text = "These draws come from the prior. They say nothing about the data."
        return Diagnosis([Finding("identification", False, text)])
    findings = [*convergence(fit), *_informed(fit)]
    for name, entry in fit.model.data.items():
        rates = partial(fit.model._design.entry_rates, name=name)
        findings += entry.findings(name, fit._groups, rates)
    if not any(own.topic == "identification" for own in findings):
        findings.append(Finding("identification", True, "The data inform every rate."))
    scores = fit._groups.get("scores")
    if scores is None or scores.sizes["chain"] * scores.sizes["draw"] < LEAST_DRAWS:
        return Diagnosis(findings)
    agreement = Agreement(fit)
    # A fit that was saved without its records kept these findings with an entry's own.
    if len(fit.model._design.cells) == len(fit.model.data):
        findings += agreement.findings()
    return Diagnosis(findings, agreement.table())


def convergence(fit: "Fit") -> list[Finding]:
    if fit.approximate:
        return [_approximation(fit)]
    return [_terms(fit), *_cells(fit), _divergences(fit)]


def _longer(fit: "Fit") -> str:
    how = "a larger `thin`" if fit._has_account else "more `draws` and `tune`"
    return f"Run longer, with {how}, before you use these results."


def _name(row: pd.Series) -> str:
    labels = row.drop(["term", "parameter", *COLUMNS]).rename({"applies_to": "for"})
    cell = describe_cell(labels[(labels.index != "for") | (labels != "all")])
    name = f'"{row["term"]}" {row["parameter"]}'
    return name if cell == describe_cell(row[:0]) else f"{name} ({cell})"


def _approximation(fit: "Fit") -> Finding:
    check = fit.settings["check"]
    text = (
        "These results are approximate (Laplace), and no chains were run. Importance sampling "
        f"gives a Pareto k of {check['pareto_k']:.2f} and "
        f"{plural(check['importance_ess'], 'effective draw')}"
    )
    if check["passed"]:
        return Finding("convergence", True, f"{text}, and has corrected the draws.")
    return Finding(
        "convergence",
        False,
        f"{text}. They should be at most {laplace.HIGHEST_K} and at least {laplace.LEAST_ESS}, so "
        'the draws are not corrected and their intervals may be wrong. Use method = "nuts".',
    )


def _terms(fit: "Fit") -> Finding:
    table = fit.effects().dropna(subset=["r_hat", "ess"])
    if table.empty:
        text = f"There are too few distinct draws to judge. {_longer(fit)}"
        return Finding("convergence", False, text)
    worst, least = table.loc[table["r_hat"].idxmax()], table["ess"].min()
    text = (
        f"Terms: the largest R-hat is {worst['r_hat']:.3f}, "
        f"and the smallest effective sample size is {least:,.0f}."
    )
    if worst["r_hat"] < TERM_R_HAT and least >= LEAST_ESS:
        return Finding("convergence", True, text)
    aim = f"They should be below {TERM_R_HAT} and at least {LEAST_ESS}."
    return Finding(
        "convergence", False, f"{text} {aim} The worst is {_name(worst)}. {_longer(fit)}"
    )


def _cells(fit: "Fit") -> list[Finding]:
    counts = [own.values for own in fit._posterior.values() if own.attrs.get("cells") == "counts"]
    parts = [summarise(own.reshape(*own.shape[:2], -1)) for own in counts]
    table = pd.concat(parts).dropna(subset=["r_hat"]) if parts else pd.DataFrame()
    if table.empty:
        return []
    share = (table["r_hat"] < CELL_R_HAT).mean()
    text = (
        f"Account: R-hat is below {CELL_R_HAT} for {np.floor(share * 1000) / 10:g}% of the "
        f"{plural(len(table), 'cell')} that vary (largest {table['r_hat'].max():.3f}; "
        f"median effective sample size {table['ess'].median():,.0f})."
    )
    ok = bool(share >= CELL_SHARE)
    return [Finding("convergence", ok, text if ok else f"{text} {_longer(fit)}")]


def _divergences(fit: "Fit") -> Finding:
    diverging = fit._groups["sample_stats"]["diverging"].values
    if not diverging.any():
        return Finding("convergence", True, "No draw diverged.")
    text = f"{diverging.sum():,} of {diverging.size:,} draws diverged."
    ok = bool(diverging.mean() <= MOST_DIVERGENT)
    if not ok:
        text += " Part of the posterior may be missed. Use fewer terms, or narrower priors."
    return Finding("convergence", ok, text)


def _informed(fit: "Fit") -> list[Finding]:
    table = fit.rates(expected=True)
    origin = table["origin"].where(table["origin"] != "", table["component"])
    moves, ratio = origin + " → " + table["destination"], table["variance_ratio"]
    findings = []
    for rows, ok, cause in (
        (ratio > UNINFORMED, False, "The data say little about {}: these are mostly the prior."),
        (ratio.between(WEAK, UNINFORMED), True, "The prior has a say in {}."),
    ):
        if rows.any():
            which = f"{rows.sum():,} of {plural(len(rows), 'rate')}"
            lone = table[rows].iloc[0].iloc[3:].drop(["unit", *COLUMNS, "variance_ratio"])
            cell = f", {describe_cell(lone)}" * bool(rows.sum() == 1 and lone.astype(str).any())
            text = cause.format(f"{which} ({listing(moves[rows].unique())}{cell})")
            findings.append(Finding("identification", ok, f"{text} See `variance_ratio`."))
    return findings
