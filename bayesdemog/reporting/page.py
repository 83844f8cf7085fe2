"""One self-contained HTML page about a fit, or about a forecast and its fit."""

import os

import jinja2

from bayesdemog._utils.files import atomic
from bayesdemog.errors import InputError
from bayesdemog.fit import Fit
from bayesdemog.posterior.forecast import Forecast
from bayesdemog.reporting import areas, checks, forecasts, life_tables, results
from bayesdemog.reporting.methods.section import as_html, as_markdown, methods
from bayesdemog.reporting.parts import Part, with_warnings, within_budget


def report(fit: Fit | Forecast, path: str | os.PathLike[str]) -> None:
    """Write one HTML page with the verdict, the results, the checks and a methods section.

    The page needs no network. For many areas it leads with all of them together, and with those
    that the model misfits.

    Parameters
    ----------
    fit
        A fit, or a forecast, whose page also has its warnings and its fan charts.
    path
        The file to write.

    Examples
    --------
    >>> import tempfile
    >>> import bayesdemog as bd
    >>> from bayesdemog.examples import folder
    >>> fit = bd.read_recipe(folder() / "dutch-marriage").fit(seed=1, prior_only=True)
    >>> with tempfile.TemporaryDirectory() as results:
    ...     report(fit, f"{results}/report.html")
    """
    if not isinstance(fit, Fit | Forecast):
        raise InputError(f"report takes a fit or a forecast, not a {type(fit).__name__}.")
    with fit._sample.step("Writing the report"):
        page = _page(fit.fit, fit) if isinstance(fit, Forecast) else _page(fit, None)
    with atomic(path) as scratch:
        scratch.write_text(page, encoding="utf-8")


def _page(fit: Fit, forecast: Forecast | None) -> str:
    kind_tables = list(results.kind_tables(fit))
    cells = sum(len(asked.slot) for asked in fit._sample.model.design.cells.values())
    many = areas.areas_of(fit)
    nation = with_warnings(areas.section(fit, forecast, many)) if many else []
    # An account's totals are the nation's.
    totals = [*results.account_totals(fit)]
    sections: dict[str, list[Part]] = {
        "The whole population and its areas": [*totals, *nation] if many else [],
        "Forecast": forecasts.section(forecast) if forecast else [],
        "Results": [
            *([] if many else totals),
            *results.account(fit),
            *results.flows(fit),
            *results.rates(fit),
            *results.ratios(fit),
            *life_tables.section(fit),
            *(part for check, part in kind_tables if not check),
        ],
        "Fit to each source": [
            *checks.sources(fit, fewer=cells > checks.MANY_CELLS),
            *checks.contributions(fit),
            *(part for check, part in kind_tables if check),
        ],
        "What the data did not identify": list(checks.identification(fit)),
        "Sampling": list(checks.sampling(fit)),
    }
    pages = jinja2.Environment(
        loader=jinja2.PackageLoader("bayesdemog.reporting", "."),
        autoescape=True,
        undefined=jinja2.StrictUndefined,
    )
    return pages.get_template("page.html").render(
        fit=fit,
        forecast=forecast,
        verdict=checks.verdict(fit, bool(forecast and forecast.warnings)),
        sections=within_budget({title: parts for title, parts in sections.items() if parts}),
        methods=as_html(
            prose := methods(fit, forecast, combined=any(map(areas.is_weighted, nation)))
        ),
        markdown=as_markdown(prose),
    )
