"""The opening paragraph, which can stand alone, in the words of the field and not the package's."""

from bayesdemog._utils.prose import joined, sentences
from bayesdemog._utils.spec import text
from bayesdemog.fit import Fit
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.rates import terms
from bayesdemog.rates.design import Design
from bayesdemog.rates.layout import Layout
from bayesdemog.reporting.methods import estimation, expectancies, structure

SMOOTHERS: dict[type, str] = {
    terms.LeeCarter: "a Lee–Carter model",
    terms.SVD: "the principal components of known schedules",
    terms.Walk: "random walks",
    terms.AR: "autoregressions",
    terms.Smooth: "penalised splines",
    terms.Attraction: "penalised splines",
}


def summary(fit: Fit, forecast: Forecast | None) -> str:
    """What was estimated, from what, by which model and method, and what the figures are."""
    model, prior_only = fit._sample.model, fit._sample.prior_only
    layouts = [effect.layout for effect in model.design.active(None)]
    data = dict.fromkeys(
        entry._in_brief(model.design.grid.unit) for entry in model.entries.values()
    )
    derived = [
        expectancies.in_brief(fit),
        forecast and f"the forecast runs {estimation.forecast_span(forecast)}",
    ]
    results = ", and ".join(part for part in derived if part)
    return sentences(
        _estimated(fit, layouts),
        f"The data were {', together with '.join(data)}.",
        f"We used a Bayesian {_model(fit)}, in which {_dependence(model.design, layouts)}.",
        estimation.in_brief(fit),
        results and f"{results[0].upper()}{results[1:]}.",
        f"Figures are {'prior' if prior_only else 'posterior'} medians with 95% credible "
        "intervals.",
    )


def _estimated(fit: Fit, layouts: list[Layout]) -> str:
    """A rate that only an offset reaches is known, and was not estimated."""
    grid = fit._sample.model.design.grid
    learnt = [layout for layout in layouts if not isinstance(layout.term, terms.Offset)]
    flows = {k for layout in learnt or layouts for k, copy in enumerate(layout.copy) if copy >= 0}
    columns = [name for layout in layouts for name in layout.term._columns]
    by = joined(name for name in dict.fromkeys(columns) if name not in grid.numeric)
    spans = []
    if (ages := grid.breaks.get("age")) is not None and "age" in columns:
        first, oldest, end = (text(float(ages[k])) for k in (0, -2, -1))
        last = f"{oldest}+" if ages[-1] == float("inf") else f"under {end}"
        spans.append(f"at ages {first} to {last}")
    if (times := grid.breaks.get("time")) is not None and "time" in columns:
        span = estimation.span_in_words(fit, float(times[0]), float(times[-1]))
        spans.append(span if "start" in span else f"at times {span}")
    verb = "estimated" if learnt and not fit._sample.prior_only else "modelled"
    subjects = structure.subjects(fit.model.rates.states, flows)
    divided = f"{',' * (' and ' in subjects)} by {by}" * bool(by)
    return ", ".join([f"We {verb} {subjects}{divided}", *spans]) + "."


def _model(fit: Fit) -> str:
    model, states = fit._sample.model, fit.model.rates.states
    if structure.is_illness_death(states):
        return "continuous-time progressive three-state (illness-death) model"
    entries = model.entries.values()
    if all(
        each.kind == "registration" and each.to_spec().get("stocks") is None for each in entries
    ):
        return "Poisson model" + " with overdispersion" * bool(model.design.dispersions.layouts)
    if any(each.kind == "account" for each in entries):
        return "hierarchical model of the population and its components of change"
    moves = any(destination in states.names for _, destination in states.pairs)
    return "continuous-time multistate model" if moves else "hazard model"


def _dependence(design: Design, layouts: list[Layout]) -> str:
    used = [layout.term for layout in layouts]
    causes = dict.fromkeys(name for term in used for name in term._labelled)
    for layout in layouts:
        if isinstance(term := layout.term, terms.Covariate | terms.Home):
            causes.setdefault(term.column)
        elif term.x and term.x not in causes:
            causes[f"{term.x} ({'log-' * layout.logged}linearly)"] = None
        elif isinstance(term, terms.Offset):
            causes["known standard rates"] = None
        elif isinstance(term, terms.Attraction):
            causes["the attraction of each state"] = None
    if memory := design.memory:
        hidden = {"the time spent in a state": memory.stays, "unobserved differences": memory.term}
        causes |= dict.fromkeys(words for words, present in hidden.items() if present)
    smoothing = ", and ".join(_smoothing(used))
    if not causes:
        return "each underlying rate was constant" + f" and the rates were {smoothing}" * bool(
            smoothing
        )
    crossed = any(len(term._dims) + bool(term._slope) > 1 for term in used)
    return (
        f"the rates depended on {joined(causes)}{' (with interactions)' * crossed}, and were "
        f"{smoothing or 'not ' + 'otherwise ' * any(term.x for term in used) + 'smoothed'}"
    )


def _smoothing(used: list[terms.Term]) -> list[str]:
    """Over which axes the rates were smoothed and how, and across which groups they were pooled."""
    axes: dict[str, None] = {}
    ways: dict[str, None] = {}
    for term in used:
        way = next((words for sort, words in SMOOTHERS.items() if isinstance(term, sort)), None)
        if way and (over := [name for name in term._dims if name not in term.by]):
            axes, ways[way] = axes | dict.fromkeys(over), None
    pooled = [term for term in used if isinstance(term, terms.Pooled)]
    groups = dict.fromkeys(name for term in pooled for name in term.by or ["types of move"])
    return [
        *[f"smoothed over {joined(axes)} by {joined(ways)}"] * bool(axes),
        *["smoothed between neighbouring areas"] * any(isinstance(k, terms.Spatial) for k in used),
        *[f"partially pooled across {joined(groups)}"] * bool(groups),
    ]
