"""Plots that say whether to trust a fit: replicates, the prior, and how the chains mixed."""

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.patches import Patch
from matplotlib.ticker import FixedLocator

from bayesdemog.errors import InputError, whole
from bayesdemog.fit import Fit
from bayesdemog.plots import style, with_arviz
from bayesdemog.plots.style import COLOURS, GREY, Drawn, Panels, Target, styled
from bayesdemog.plots.summaries import SIDES, Where, bounds, names, selected, split, varying
from bayesdemog.posterior.replicates import Replicates, inside
from bayesdemog.rates.prior_quantiles import prior_quantiles
from bayesdemog.tables.table import as_text

MOST_POINTS, FURTHEST = 5000, 50  # in a panel


@styled
def replicates(
    source: Fit | Replicates | pd.DataFrame,
    *,
    residuals: bool = False,
    where: Where = None,
    ax: Target = None,
) -> Drawn:
    """Observed against replicated counts, with a panel for each source and statistic.

    This is a posterior predictive check (Gelman, Meng and Stern 1996). Of over 5,000 counts, a
    panel shows the 50 that are furthest out and a random sample of the rest.

    Parameters
    ----------
    source
        A fit, or what its ``replicate()`` returned.
    residuals
        Show each gap in standard deviations of the replicates, by age if there are ages. Large
        counts hide their gaps otherwise.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> from bayesdemog.examples import folder
    >>> prior = bd.read_recipe(folder() / "dutch-marriage").fit(seed=1, prior_only=True)
    >>> replicates(prior).get_ylabel()
    'replicated'
    """
    source = source.replicate() if isinstance(source, Fit) else source
    table = selected(source.table() if isinstance(source, Replicates) else source, where)
    panels = split(table, ["data", "statistic"] if table["data"].nunique() > 1 else ["statistic"])
    titles = [
        f"{key}: {inside(panel).sum():,} of {len(panel):,} inside" for key, panel in panels.items()
    ]
    grid, legend, across = Panels(ax, titles, across=3), {}, []
    for axes, panel in zip(grid.axes, map(_sampled, panels.values()), strict=True):
        aged = residuals and "age" in varying(panel) and (as_text(panel["age"]) != "").all()
        x = bounds(panel["age"]).mean(axis=1) if aged else panel["observed"].to_numpy()
        held, varies = inside(panel).to_numpy(), panel["sd"] > 1e-9
        gap = (panel["observed"] - panel["mean"]) / panel["sd"].where(varies)
        y = gap.where(varies, np.where(held, 0, np.nan)) if residuals else panel["median"]
        for name, rows, colour, marker in (
            ("inside the 95% interval", held, COLOURS[0], "o"),
            ("outside it", ~held, COLOURS[1], "x"),
        ):
            if not residuals:
                axes.vlines(
                    x[rows], panel["lower"][rows], panel["upper"][rows], colour, alpha=0.35, lw=1
                )
            size = 4 if len(panel) < 200 else 2.5
            (legend[name],) = axes.plot(x[rows], y[rows], marker, color=colour, ms=size, alpha=0.75)
        if residuals:
            axes.axhspan(-2, 2, color=GREY, alpha=0.15, lw=0)
            _count_scale(axes, "x", np.zeros(1) if aged else x)
        else:
            # Equality is a straight line only if the two axes have one scale.
            counts = panel[["observed", "lower", "upper"]].to_numpy(dtype=float)
            ends = np.nanmin(counts), np.nanmax(counts)
            axes.plot(ends, ends, color=GREY, lw=0.8, zorder=1)
            _count_scale(axes, "x", counts[np.isfinite(counts)])
            _count_scale(axes, "y", counts[np.isfinite(counts)])
        across.append("age" if aged else "observed")
    note = (
        f"A panel shows at most {MOST_POINTS:,} counts: the {FURTHEST} that are furthest out, and "
        "a random sample of the rest."
    )
    notes = [note] * any(len(panel) > MOST_POINTS for panel in panels.values())
    label = "observed less replicated, in sd" if residuals else "replicated"
    return grid.finish(across, label, legend, notes)


def _sampled(panel: pd.DataFrame) -> pd.DataFrame:
    if len(panel) <= MOST_POINTS:
        return panel
    gaps = ((panel["observed"] - panel["mean"]) / panel["sd"]).abs().where(~inside(panel), 0)
    order = np.random.default_rng(0).random(len(panel))
    order[np.argsort(-gaps.to_numpy())[:FURTHEST]] = -1
    return panel.iloc[np.sort(np.argsort(order)[:MOST_POINTS])]


def _count_scale(axes: Axes, side: str, counts: np.ndarray) -> None:
    """Counts of very different sizes go on a log scale, which is straight near zero."""
    least, most = max(np.abs(counts).min(), 1), np.abs(counts).max()
    if most < 50 * least:
        style.scale(axes, side)
        return
    getattr(axes, f"set_{side}scale")("symlog", linthresh=1, linscale=0.5)
    powers = 10 ** np.arange(0, np.log10(most) + 1, np.ceil(np.log10(most / least) / 4))[1:]
    axis = getattr(axes, f"{side}axis")
    axis.set_major_locator(FixedLocator([*-powers[::-1], 0, *powers]))
    axis.set_major_formatter(style.Numbers())
    low, high = counts.min(), counts.max()
    getattr(axes, f"set_{side}lim")(low - 0.3 * abs(low) - 0.3, high + 0.4 * abs(high))


@styled
def prior_posterior(fit: Fit, *, most: int = 30, where: Where = None, ax: Target = None) -> Drawn:
    """Each rate's prior and posterior intervals, for the ``most`` that the data informed least.

    Net flows have no log, and are left out.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> from bayesdemog.examples import folder
    >>> prior = bd.read_recipe(folder() / "dutch-marriage").fit(seed=1, prior_only=True)
    >>> len(prior_posterior(prior, most=5).get_yticks())
    5
    """
    design, table = fit._sample.model.design, fit.rates(expected=True)
    frame, flow = design.report_cells()
    table = table.assign(row=np.arange(len(table)))[~design.is_net(flow)].dropna(
        subset="variance_ratio"
    )
    table = selected(table, where)
    total = len(table)
    columns = [*SIDES, *varying(table, [*SIDES, "row"])]
    table = table.nlargest(whole("most", most, 1), "variance_ratio").sort_index()
    table = table.assign(name=names(table, columns))
    rows, y = table["row"].to_numpy(), np.arange(len(table))
    logs = prior_quantiles(design.matrix(frame.iloc[rows], flow[rows]), [0.025, 0.5, 0.975])
    lower, middle, upper = np.exp(logs.clip(-200, 200)).T

    title = f"The {len(table)} least informed of {total:,} rates" if len(table) < total else ""
    grid = Panels(ax, [title], 0.9 + 0.2 * len(table))
    (axes,) = grid.axes
    legend = {"prior": axes.hlines(y, lower, upper, color="#d4d4d4", lw=7)}
    axes.plot(middle, y, "|", color=GREY, ms=7)
    legend["posterior"] = axes.hlines(y, table["lower"], table["upper"], color=COLOURS[0], lw=2)
    axes.plot(table["median"], y, "o", color=COLOURS[0], ms=3.5)
    style.name_ticks(axes, "y", table["name"])
    axes.set_ylim(len(table) - 0.5, -0.5)
    style.scale(axes, "x", log=True)
    return grid.finish(" or ".join(table["unit"].unique()), "", legend)


def _require_chains(fit: Fit) -> None:
    if fit._sample.prior_only:
        raise InputError("A fit to the prior alone has independent draws, and no chains to check.")


@styled
def ranks(fit: Fit, *, most: int = 6, ax: Target = None) -> Drawn:
    """ArviZ's rank plots (Vehtari et al. 2021) of the ``most`` parameters with the largest R-hat.

    Chains that agree are flat. ArviZ 0 draws each as a histogram, and ArviZ 1 as a line: its
    empirical distribution function less the uniform one.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> model = bd.read_recipe(bd.examples.folder() / "dutch-marriage")
    >>> fit = model.fit(seed=1, draws=100, cores=1, progress=False)
    >>> ranks(fit, most=1).get_xlabel()
    'rank among all draws'
    """
    _require_chains(fit)
    parameters = list(fit._sample.parameters())
    chains, draws = (fit._sample.posterior.sizes[dim] for dim in ("chain", "draw"))
    if draws < 2:
        raise InputError("A rank plot needs two or more draws in each chain.")
    table = fit.effects()
    worst = table.loc[table["r_hat"].fillna(0).nlargest(whole("most", most, 1)).index]
    labels = names(worst, [name for name in table if any(name in one.labels for one in parameters)])
    titles = [
        f"{name.replace(', effect', '', 1)} (R-hat {r_hat:.3f})"
        for name, r_hat in zip(labels, worst["r_hat"], strict=True)
    ]
    grid, colours = Panels(ax, titles, across=3), np.resize(COLOURS, chains).tolist()
    starts = np.cumsum([0, *(len(series.labels) for series in parameters)])
    for axes, row in zip(grid.axes, worst.index, strict=True):
        k = np.searchsorted(starts, row, side="right") - 1
        with_arviz.draw_ranks(axes, parameters[k].values[..., row - starts[k]], colours)
        axes.grid(False)
    legend = {f"chain {chain}": Patch(color=colour) for chain, colour in enumerate(colours)}
    return grid.finish("rank among all draws", with_arviz.RANK_HEIGHT, legend)


@np.errstate(all="ignore")
def bfmi(energies: np.ndarray) -> np.ndarray:
    """Each chain's Bayesian fraction of missing information, from energies E over (chain, draw).

    It is the mean of (Eₙ − Eₙ₋₁)² over the variance of E (Betancourt 2016).
    """
    return np.square(np.diff(energies)).mean(axis=1) / energies.var(axis=1, ddof=1)


@styled
def energy(fit: Fit, *, ax: Target = None) -> Drawn:
    """ArviZ's plot of the sampler's energy, and of its changes. They should be about as wide.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> model = bd.read_recipe(bd.examples.folder() / "dutch-marriage")
    >>> fit = model.fit(seed=1, draws=100, cores=1, progress=False)
    >>> energy(fit).get_xlabel()
    'energy less its mean'
    """
    _require_chains(fit)
    if "energy" not in fit._sample.groups["sample_stats"]:
        raise InputError("This fit did not keep the sampler's energy.")
    energies = fit._sample.groups["sample_stats"]["energy"].values
    if energies.shape[1] < 3:
        raise InputError("An energy plot needs three or more draws in each chain.")
    grid = Panels(ax, [f"Smallest BFMI of a chain: {bfmi(energies).min():.2f}"], 2.4)
    with_arviz.draw_energy(grid.axes[0], energies, COLOURS[:2])
    style.scale(grid.axes[0], "x")
    style.scale(grid.axes[0], "y")
    legend = {
        name: Patch(color=COLOURS[k], alpha=with_arviz.FILL_ALPHA)
        for k, name in enumerate(["energy", "change from the last draw"])
    }
    return grid.finish("energy less its mean", "density", legend)
