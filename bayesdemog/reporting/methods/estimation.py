"""How a fit's draws were made and checked, and how its forecast was, in sentences."""

import re

from bayesdemog._utils.prose import Prose, joined, quoted, sentences
from bayesdemog._utils.spec import text
from bayesdemog.errors import plural
from bayesdemog.fit import Fit
from bayesdemog.inference.laplace.importance import HIGHEST_K
from bayesdemog.kind import UNCHECKED, Finding
from bayesdemog.posterior.diagnosis import TOPICS
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.rates.terms import Learnt, Offset, Smooth, Term
from bayesdemog.tables.filters import matches

CHECKS = {
    "convergence": "convergence",
    "identification": "the identification of the rates",
    "fit": "goodness of fit",
    "agreement": "agreement between the sources",
}
FIRST_SENTENCE = re.compile(r'(?:"[^"]*"|[^.]|\.(?=\S))*')


def in_brief(fit: Fit) -> str:
    """The summary's sentence, which owns up to any check that failed."""
    software = f"bayesdemog {fit.settings['versions']['bayesdemog']}"
    if fit._sample.prior_only:
        return f"The model was not fitted to the data: {software} drew from its prior alone."
    if fit.approximate:
        how = f"fitted with {software} by a Laplace approximation to the posterior"
    elif fit.settings["sampler"] == "external":
        how = f"built with {software} and fitted outside it"
    else:
        how = f"fitted with {software} by Markov chain Monte Carlo"
    failed = joined(_checked(fit, ok=False))
    return f"The model was {how}" + f", but failed the checks of {failed}" * bool(failed) + "."


def estimation(fit: Fit) -> Prose:
    settings, versions = fit.settings, fit.settings["versions"]
    software = (
        f"The model was fitted with bayesdemog {versions['bayesdemog']}, which is built on PyMC "
        f"(Abril-Pla et al. 2023), with the seed {settings['seed']}."
    )
    summaries = (
        "Every derived figure was computed on each draw. Estimates are the medians of the draws, "
        "and intervals run from the 2.5th to the 97.5th percentile."
    )
    return [sentences(software, _sampler(fit), _survey(fit), summaries), _checks(fit)]


def _sampler(fit: Fit) -> str:
    settings, account = fit.settings, fit._sample.has_account
    total = f"{settings['chains'] * settings['draws']:,} draws"
    if fit._sample.prior_only:
        return f"Its {total} come from the prior alone, and not from the data."
    if fit.approximate:
        return sentences(
            f"Its {total} come from a Laplace approximation to the posterior (Rue et al. 2009).",
            account and "Given the terms, the account's counts were drawn by Metropolis updates.",
        )
    chains = f"{plural(settings['chains'], 'chain')} of {settings['draws']:,} draws"
    if settings["sampler"] == "external":
        return sentences(
            f"Its {chains} were made outside the package.",
            fit._sample.changed
            and f"This section does not describe {quoted(fit._sample.changed)}, which were added "
            "or fixed there.",
        )
    return sentences(
        "The posterior was sampled by the No-U-Turn sampler (Hoffman and Gelman 2014)"
        + ", alternating with Metropolis updates of the account's counts (Bryant and Zhang 2017)"
        * account
        + f", in {chains}.",
        settings.get("tune") and f"The warm-up of each was {settings['tune']:,} draws.",
        (settings.get("thin") or 1) > 1 and f"Each draw took {settings['thin']} updates.",
        "start" in settings and "The starting values came from an earlier fit.",
    )


def _survey(fit: Fit) -> str:
    designs = fit.settings.get("survey", {}).get("designs", {})
    return sentences(
        *(f'The design of "{name}" has {design}.' for name, design in designs.items()),
        designs
        and "The likelihood was weighted, and the draws were rescaled to the design-based variance "
        "(Binder 1983; Williams and Savitsky 2021).",
    )


def _checked(fit: Fit, ok: bool) -> list[str]:
    """The subjects of the checks that were made, and that passed or else failed."""
    made = [each for each in fit.diagnose().findings if not each.text.startswith(UNCHECKED)]
    failed = {each.topic for each in made if not each.ok}
    topics = {each.topic for each in made} - failed if ok else failed
    names = dict(CHECKS)
    if fit.approximate and ok:
        topics -= {"convergence"}
    elif fit.approximate and not fit.settings["check"]["passed"]:
        names["convergence"] = "the approximation"
    return [names[topic] for topic in TOPICS if topic in topics]


def _checks(fit: Fit) -> str:
    """Which checks were passed, failed or not made."""
    if fit._sample.prior_only:
        return ""
    passed, failed = (joined(_checked(fit, ok)) for ok in (True, False))
    return sentences(
        _approximation(fit)
        if fit.approximate
        else "Convergence was judged by R-hat and the effective sample size (Vehtari et al. 2021).",
        passed and f"The fit passed the checks of {passed}.",
        failed and f"The fit failed the checks of {failed}.",
        *(_unchecked(each) for each in fit.diagnose().findings if each.text.startswith(UNCHECKED)),
    )


def _approximation(fit: Fit) -> str:
    check = fit.settings["check"]
    verdict = f"The approximation {'passed' if check['passed'] else 'failed'} its check"
    if "drift" in check or "gaps" in check:
        chains = (
            "short runs of exact Markov chains" if "drift" in check else "an exact Markov chain"
        )
        return f"{verdict}, a comparison with {chains}."
    return (
        f"{verdict} by importance sampling{', which also corrected the draws' * check['passed']}. "
        "The Pareto k, which measures how far a few draws dominate the importance weights, was "
        f"{check['pareto_k']:.2f}, and should be at most {HIGHEST_K:g} (Vehtari et al. 2017)."
    )


def _unchecked(finding: Finding) -> str:
    """Without the advice to the user that may follow its first sentence."""
    what = FIRST_SENTENCE.findall(finding.text.removeprefix(UNCHECKED))[0]
    return f"One check of {CHECKS[finding.topic]} could not be made: {what}."


def span_in_words(fit: Fit, start: float, end: float) -> str:
    """Whole calendar years are named by their first and last."""
    if fit.model.rates.unit == "year" and start % 1 == end % 1 == 0 and start > 999:
        return f"from the start of {text(start)} to the end of {text(end - 1)}"
    return f"from {text(start)} to {text(end)}"


def forecast_span(forecast: Forecast) -> str:
    """To the end of its last period, which without an account may lie beyond ``to``."""
    end = forecast.to if forecast._outlooks else forecast._periods.grid.breaks["time"][-1]
    return span_in_words(forecast.fit, forecast._start, float(end))


def _future_terms(forecast: Forecast) -> dict[str, Term]:
    """The terms of the shared rates, less those whose ``where`` keeps them to the past."""

    def lasts(term: Term) -> bool:
        if (rule := (term.where or {}).get("time")) is None:
            return True
        periods = forecast._periods
        future = periods.grid.labels("time")[periods.starts >= forecast._start]
        return bool(matches("time", future, rule, quiet=True).any())

    layouts = (effect.layout for effect in forecast._design.active(None))
    return {layout.name: layout.term for layout in layouts if lasts(layout.term)}


def _continuation(forecast: Forecast) -> str:
    """How the terms that vary over time, or over any new cohorts, reach the future periods."""
    terms = _future_terms(forecast)
    axes = {"time", "cohort"} if forecast._outlooks or forecast._periods.new_cohorts else {"time"}
    dated = {name: term for name, term in terms.items() if axes & {*term._dims}}
    random = [name for name, term in dated.items() if isinstance(term, Learnt)]
    known = [name for name, term in dated.items() if isinstance(term, Offset)]
    slopes = [name for name, term in terms.items() if term.x in axes]
    return sentences(
        random
        and f"For each posterior draw, future values of {quoted(random)} were drawn at random from "
        "the fitted process.",
        any(isinstance(term, Smooth) for term in dated.values())
        and "A spline was continued as a second-order random walk.",
        slopes and f"The linear trend in {quoted(slopes)} was extrapolated.",
        known and f"The future values of {quoted(known)} were given in a table.",
        not (random or slopes or known)
        and "No term of the rates has a trend or random steps in the future periods.",
        "The intervals include both the uncertainty of the parameters and future shocks like those "
        "of the fitted periods."
        if random
        else "The intervals include the uncertainty of the parameters, but no future shocks to the "
        "terms of the rates.",
    )


def forecasting(forecast: Forecast) -> Prose:
    return [
        sentences(
            f"The forecast runs {forecast_span(forecast)}.",
            _continuation(forecast),
            forecast._outlooks
            and "From each draw's closing population, future events were then simulated in whole "
            "numbers by the cohort-component method (Preston et al. 2001).",
            forecast._fix
            and f"The future counts of {quoted(forecast._fix)} were set by assumption.",
            forecast.warnings
            and f"The forecast raised {plural(len(forecast.warnings), 'warning')}.",
        )
    ]
