"""A plain-language verdict on a fit."""

from collections.abc import Iterable, Iterator

import pandas as pd

from bayesdemog.errors import listing
from bayesdemog.inference.design_adjustment import MOST_PARAMETERS, surveys_of
from bayesdemog.kind import UNCHECKED, AccountHooks, Finding
from bayesdemog.posterior.agreement import LEAST_DRAWS, Agreement
from bayesdemog.posterior.convergence import convergence
from bayesdemog.posterior.identification import identification
from bayesdemog.posterior.memory import memory_findings
from bayesdemog.posterior.sample import PosteriorSample

TOPICS = {
    "convergence": "Converged",
    "identification": "Identified",
    "fit": "Fits the data",
    "agreement": "Sources agree",
}


class Diagnosis:
    """The verdict on a fit, from :meth:`Fit.diagnose`. Print it for a summary in words.

    See ``docs/guide/verdict.md``.

    Attributes
    ----------
    converged, identified, fits, agree
        Whether the chains converged, the data identify the rates, the model fits the data, and the
        data entries agree with each other. Each is true if no check on that topic failed. A check
        that could not be made has not failed, and its finding starts with "Not checked".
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
        self.findings = tuple(
            sorted(findings, key=lambda finding: list(TOPICS).index(finding.topic))
        )
        self.converged, self.identified, self.fits, self.agree = map(self._passed, TOPICS)

    def _passed(self, topic: str) -> bool:
        return all(finding.ok for finding in self.findings if finding.topic == topic)

    def _by_topic(self) -> Iterator[tuple[str, str, list[str]]]:
        """The title, the answer and the findings' texts of each topic that has any."""
        for topic, title in TOPICS.items():
            if texts := [finding.text for finding in self.findings if finding.topic == topic]:
                made = not all(text.startswith(UNCHECKED) for text in texts)
                answer = "NO" if not self._passed(topic) else "yes" if made else "not checked"
                yield title, answer, texts

    def __repr__(self) -> str:
        return "\n".join(
            "\n  ".join([f"{title}: {answer}", *texts]) for title, answer, texts in self._by_topic()
        )


def diagnose(sample: PosteriorSample) -> Diagnosis:
    """Gather the findings on convergence, identification, each entry's fit, and agreement."""
    if sample.prior_only:
        text = "These draws come from the prior. They say nothing about the data."
        return Diagnosis([Finding("identification", False, text)])
    findings = [*convergence(sample), *identification(sample)]
    findings += _from_outside(sample)
    for name, entry in sample.model.entries.items():
        draws = sample.checked if isinstance(entry, AccountHooks) else sample.posterior
        groups = sample.groups | {"posterior": draws.drop_vars(sample.extended)}
        found = entry.findings(name, groups, sample.model.rates_of(name))
        if not any(finding.topic == "fit" for finding in found):
            text = f'{UNCHECKED}whether the rates fit "{name}". Look at `fit.replicate()`.'
            found = [*found, Finding("fit", True, text)]
        findings += found
        if draws.sizes["draw"] < sample.posterior.sizes["draw"]:
            count = draws.sizes["chain"] * draws.sizes["draw"]
            text = f'These checks of "{name}" read {count} draws, evenly spaced in the chains.'
            findings.append(Finding("fit", True, text))
    findings += [finding for finding in memory_findings(sample) if finding not in findings]
    if not any(finding.topic == "identification" for finding in findings):
        findings.append(Finding("identification", True, "The data inform every rate."))
    findings += _of_surveys(sample)
    scores = sample.groups.get("scores")
    if scores is None or scores.sizes["chain"] * scores.sizes["draw"] < LEAST_DRAWS:
        cause = "the fit holds no scores" if scores is None else "there are too few draws"
        how = "without `keep`" if sample.only_sums else "with more draws"
        text = f"{UNCHECKED}{cause} by which to compare the sources. Fit again, {how}."
        return Diagnosis(
            findings + [Finding("agreement", True, text)] * (len(sample.model.entries) > 1)
        )
    agreement = Agreement(sample)
    # A fit that was saved without its records kept these findings with an entry's own.
    if len(sample.model.design.cells) == len(sample.model.entries):
        findings += agreement.findings()
    return Diagnosis(findings, agreement.table())


def _of_surveys(sample: PosteriorSample) -> list[Finding]:
    """Whether the draws have the variance of each survey's design."""
    if record := sample.settings.get("survey"):
        designs = ", and ".join(f'"{name}" has {text}' for name, text in record["designs"].items())
        least, most = record["ratios"]
        text = (
            f"The draws are adjusted to the design, in which {designs}. The parameters' sds are "
            f"{least:.2f} to {most:.2f} times what the weighted likelihood alone would give."
        )
        return [Finding("identification", True, text)]
    return [
        Finding(
            "identification",
            not survey.clustered,
            f'The draws are not adjusted to the design of "{name}" ({survey.description}), so the '
            "intervals may be too wide or too narrow. That takes draws from `Model.fit`, with no "
            f"account, and at most {MOST_PARAMETERS:,} parameters.",
        )
        for name, survey in surveys_of(sample.model).items()
    ]


def _from_outside(sample: PosteriorSample) -> list[Finding]:
    """What cannot be known of draws that a user made in PyMC."""
    texts = []
    if sample.changed:
        texts.append(f"the part played by {listing(sample.changed)}, which you added or fixed.")
    if not sample.settings.get("verified", True):
        texts.append("that the draws were made from these priors and tables. They did not say.")
    return [Finding("fit", True, UNCHECKED + text) for text in texts]
