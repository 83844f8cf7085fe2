"""The report's verdict, and the evidence for it."""

import warnings
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import pandas as pd

from bayesdemog import plots
from bayesdemog.errors import DataWarning, InputError
from bayesdemog.fit import Fit
from bayesdemog.kind import UNCHECKED
from bayesdemog.plots.checks import bfmi
from bayesdemog.plots.summaries import flow_names
from bayesdemog.posterior.diagnosis import TOPICS
from bayesdemog.posterior.identification import UNINFORMED, WEAK
from bayesdemog.posterior.replicates import inside
from bayesdemog.reporting.parts import Part, figure, table

# What a failed topic means, and what to do about it.
ADVICE = {
    "convergence": (
        "the chains did not converge",
        "Fit again with longer chains: raise tune and draws, or thin for an account. If that does "
        "not help, drop or simplify the term that is named below.",
    ),
    "identification": (
        "the data do not determine every rate",
        "Publish the rates named below, and anything worked out from them, only as resting on "
        "the prior. To learn them, add data or let them share terms with other rates.",
    ),
    "fit": (
        "the model does not fit the data well",
        "The intervals may be too narrow. See where the replicates miss, and add terms there, or "
        "allow the source more error.",
    ),
    "agreement": (
        "the sources disagree",
        "Check that they count the same people and moves. Give a source that you doubt a bias "
        "term with source=, or leave it out.",
    ),
}
WORST_COUNTS, WEAKEST_RATES = 10, 20
FEWER_REPLICATES, MANY_CELLS = 100, 250_000
ACCEPT = "accept_"


class Verdict(NamedTuple):
    """The box at the top of the report."""

    level: str  # "good", "care" or "bad"
    headline: str
    advice: list[str]


def verdict(fit: Fit, doubted: bool = False) -> Verdict:
    """Whether to use the results, and what to do. The fit's forecast may be ``doubted`` too."""
    found = _verdict_on_fit(fit)
    if not doubted or found.level == "bad":
        return found
    if found.level == "good":
        found = found._replace(headline="The fit passed its checks.")
    headline = f"Do not publish this forecast before you have read its warnings. {found.headline}"
    return Verdict("care", headline, found.advice)


def _verdict_on_fit(fit: Fit) -> Verdict:
    """From the topics of the checks that failed."""
    if fit._sample.prior_only:
        advice = "Use this page to judge whether the prior is sensible, and then fit the data."
        return Verdict(
            "care", "These are not results: the draws come from the prior alone.", [advice]
        )
    findings = fit.diagnose().findings
    failed = [topic for topic in TOPICS if any(f.topic == topic and not f.ok for f in findings)]
    reasons = [ADVICE[topic][0] for topic in failed]
    steps = [ADVICE[topic][1] for topic in failed]
    if fit.approximate:
        if "convergence" in failed:
            headline = "Do not use these results: they are approximate, and failed their check."
            return Verdict(
                "bad", headline, ['Follow the advice below, or fit with method = "nuts".']
            )
        causes = "".join(f", and {reason}" for reason in reasons)
        causes = causes or ", and every check that could be made passed"
        exact = 'The approximation passed its check. For exact results, fit with method = "nuts".'
        return Verdict("care", f"These results are approximate{causes}.", [exact, *steps])
    if not failed:
        caution = "The intervals take the model to be right, and no check can prove that."
        skipped = [finding.text for finding in findings if finding.text.startswith(UNCHECKED)]
        which = "every check" + " that could be made" * bool(skipped)
        return Verdict("good", f"You can use these results: {which} passed.", [caution, *skipped])
    if "convergence" in failed:
        # The other checks rest on the draws, so they mean little yet.
        cause, advice = ADVICE["convergence"]
        return Verdict("bad", f"Do not use these results: {cause}.", [advice])
    return Verdict("care", f"Use these results with care: {', and '.join(reasons)}.", steps)


def sources(fit: Fit, fewer: bool = False) -> Iterator[Part]:
    """The posterior predictive checks: each source's counts beside their replicates."""
    if fit._sample.has_many_cells:
        yield Part("The counts are too many to replicate here. See the verdict on each source.")
        return
    try:
        with warnings.catch_warnings(record=True, action="always", category=DataWarning) as caught:
            frame = (fit.replicate(FEWER_REPLICATES) if fewer else fit.replicate()).table()
    except InputError as error:
        yield Part(f"The data could not be replicated. {error}")
        return
    yield from (Part(str(warning.message)) for warning in caught if warning.category is DataWarning)
    yield Part(
        "These are posterior predictive checks, in which the data are simulated from the fitted "
        "model. If it fits, about 95% of the real counts lie inside their replicates' intervals, "
        "or more where it has many parameters, and the residuals show no pattern."
    )
    counts = frame.assign(inside=inside(frame)).groupby(["data", "statistic"], sort=False)["inside"]
    shares = counts.agg(counts="size", inside="sum").reset_index()
    shares["per cent"] = (100 * shares["inside"] / shares["counts"]).round(1)
    call = f"fit.replicate({FEWER_REPLICATES if fewer else ''})"
    yield table(f"Counts inside their 95% intervals, from {call}.", shares)
    yield figure("Observed against replicated counts.", plots.replicates, frame)
    caption = "Residuals, in standard deviations of the replicates. The band is two either way."
    yield figure(caption, plots.replicates, frame, residuals=True)
    missed = frame[~inside(frame)]
    if len(missed):
        gap = ((missed["observed"] - missed["mean"]) / missed["sd"]).abs()
        worst = missed.loc[gap.sort_values(ascending=False).index]
        caption = (
            "The counts that are outside, the furthest first. p is the share of replicates below "
            "the observed count: near 1 the model makes too few, and near 0 too many."
        )
        if "shortest_gap" in worst and worst["shortest_gap"][:WORST_COUNTS].notna().any():
            caption += (
                " The gaps between visits are put into bands by their length, and shortest_gap "
                "is where a band starts."
            )
        yield table(caption, worst, WORST_COUNTS)


def contributions(fit: Fit) -> Iterator[Part]:
    """In a joint model, each entry's share of the information on each flow."""
    frame = fit.diagnose().contributions
    if frame is not None:
        shares = frame.assign(flow=flow_names(frame))
        shares = shares.pivot_table("share", "flow", "data", sort=False).mul(100).round()
        caption = (
            "Each entry's share of what is known of each flow, in per cent, as a mean over its "
            "rates. The prior has the rest."
        )
        yield table(caption, shares.reset_index(names=" "))


def identification(fit: Fit) -> Iterator[Part]:
    """The rates that the data informed least, with their priors beside their posteriors."""
    if fit._sample.prior_only:
        return
    yield from _findings(fit, "identification")
    if fit._sample.has_many_cells:
        return
    caption = "Prior and posterior. Where they are about as wide, the data said little."
    yield figure(caption, plots.prior_posterior, fit, most=WEAKEST_RATES)
    frame = fit.rates(expected=True)
    weak = frame[frame["variance_ratio"] > WEAK].sort_values("variance_ratio", ascending=False)
    if len(weak):
        caption = (
            "The rates in which the prior has most say. variance_ratio is the posterior variance "
            f"of the log rate over the prior's: above {UNINFORMED}, the rate is mostly its prior."
        )
        yield table(caption, weak.drop(columns=["ess", "r_hat"]), WEAKEST_RATES)


def sampling(fit: Fit) -> Iterator[Part]:
    """The chains' diagnostics: R-hat, effective sample sizes, divergences, ranks and energy."""
    if fit._sample.prior_only:
        return
    if fit.approximate:
        yield from _findings(fit, "convergence")
        return
    groups = fit.effects().groupby(["term", "parameter"], sort=False)
    terms = groups.agg(values=("mean", "size"), ess=("ess", "min"), r_hat=("r_hat", "max"))
    caption = "Each term's smallest effective sample size (ess) and largest R-hat."
    yield table(caption, terms.reset_index())
    if fit._sample.has_account and not fit._sample.has_many_cells:
        groups = fit.account().groupby("series", sort=False)
        cells = groups.agg(varying=("r_hat", "count"), ess=("ess", "min"), r_hat=("r_hat", "max"))
        yield table("The same for the account's cells, by series.", cells.reset_index())

    stats = fit._sample.groups["sample_stats"]
    chains = pd.DataFrame({"chain": stats["chain"]})
    chains["divergences"] = stats["diverging"].sum("draw") if "diverging" in stats else "not kept"
    if "energy" in stats and stats.sizes["draw"] > 2:
        chains["BFMI"] = bfmi(stats["energy"].values).round(2)
    names = {"step_size": "step size", "n_steps": "steps in a draw"}
    for key in (key for key in names if key in stats):
        chains[names[key]] = [float(f"{mean:.3g}") for mean in stats[key].mean("draw").values]
    caption = "Each chain. A BFMI below 0.3 means that it explores the tails slowly."
    yield table(caption, chains)
    rows = [
        (str(name).removeprefix(ACCEPT), _share(rates.values))
        for name, rates in stats.items()
        if str(name).startswith(ACCEPT)
    ]
    if rows:
        caption = "The share of the account step's moves that were accepted, by family."
        yield table(caption, pd.DataFrame(rows, columns=["moves", "accepted"]))
    caption = "Rank plots of the parameters that mix worst. Chains that agree are flat."
    yield figure(caption, plots.ranks, fit)
    yield figure("The energy, and its changes. They should be about as wide.", plots.energy, fit)


def _findings(fit: Fit, topic: str) -> list[Part]:
    return [Part(finding.text) for finding in fit.diagnose().findings if finding.topic == topic]


def _share(rates: np.ndarray) -> str:
    tried = rates[np.isfinite(rates)]
    return f"{tried.mean():.0%}" if len(tried) else "none tried"
