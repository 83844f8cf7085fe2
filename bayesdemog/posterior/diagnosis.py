"""A plain-language verdict on a fit."""

from collections.abc import Iterable
from functools import partial
from typing import TYPE_CHECKING

import pandas as pd

from bayesdemog.kind import Finding
from bayesdemog.posterior.agreement import LEAST_DRAWS, Agreement
from bayesdemog.posterior.convergence import convergence
from bayesdemog.posterior.identification import identification

if TYPE_CHECKING:
    from bayesdemog.fit import Fit

TOPICS = {
    "convergence": "Converged",
    "identification": "Identified",
    "fit": "Fits the data",
    "agreement": "Sources agree",
}
UNCHECKED = "Not checked: "  # how a finding starts if its check could not be made


class Diagnosis:
    """What :meth:`Fit.diagnose` found. Print it to read it.

    Attributes
    ----------
    converged, identified, fits, agree
        Whether no check of that topic failed. One that could not be made has not failed, and
        its finding starts with "Not checked".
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

    def __repr__(self) -> str:
        lines = []
        for topic, title in TOPICS.items():
            if texts := [finding.text for finding in self.findings if finding.topic == topic]:
                made = not all(text.startswith(UNCHECKED) for text in texts)
                answer = "NO" if not self._passed(topic) else "yes" if made else "not checked"
                lines += [f"{title}: {answer}", *(f"  {text}" for text in texts)]
        return "\n".join(lines)


def diagnose(fit: "Fit") -> Diagnosis:
    if fit._prior_only:
        text = "These draws come from the prior. They say nothing about the data."
        return Diagnosis([Finding("identification", False, text)])
    findings = [*convergence(fit), *identification(fit)]
    for name, entry in fit.model.data.items():
        rates = partial(fit.model._design.entry_rates, name=name)
        found = entry.findings(name, fit._groups, rates)
        if not any(finding.topic == "fit" for finding in found):
            text = f'{UNCHECKED}whether the rates fit "{name}". Look at `fit.replicate()`.'
            found = [*found, Finding("fit", True, text)]
        findings += found
    if not any(finding.topic == "identification" for finding in findings):
        findings.append(Finding("identification", True, "The data inform every rate."))
    scores = fit._groups.get("scores")
    if scores is None or scores.sizes["chain"] * scores.sizes["draw"] < LEAST_DRAWS:
        cause = "the fit holds no scores" if scores is None else "there are too few draws"
        text = f"{UNCHECKED}{cause} by which to compare the sources. Fit again, with more draws."
        return Diagnosis(findings + [Finding("agreement", True, text)] * (len(fit.model.data) > 1))
    agreement = Agreement(fit)
    # A fit that was saved without its records kept these findings with an entry's own.
    if len(fit.model._design.cells) == len(fit.model.data):
        findings += agreement.findings()
    return Diagnosis(findings, agreement.table())
