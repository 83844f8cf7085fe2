"""Plots that say whether to trust a fit: replicates, the prior, and how the chains mixed."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import FixedLocator
from scipy.stats import rankdata

from bayesdemog.errors import InputError, whole
from bayesdemog.fit import Fit
from bayesdemog.plots import style
from bayesdemog.plots.style import COLOURS, GREY, Drawn, Panels, Target, Where, styled
from bayesdemog.plots.summaries import bounds, names, selected, split, varying
from bayesdemog.posterior.replicates import Replicates, inside
from bayesdemog.posterior.sample import PRIOR_DRAWS
from bayesdemog.tables.table import as_text

RANK_BINS = 20


@styled
def replicates(
    source: Fit | Replicates | pd.DataFrame,
    *,
    residuals: bool = False,
    where: Where = None,
    ax: Target = None,
) -> Drawn:
    """Observed against replicated counts, with a panel for each source and statistic.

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
    for axes, panel in zip(grid.axes, panels.values(), strict=True):
        aged = residuals and "age" in varying(panel) and (as_text(panel["age"]) != "").all()
        x = bounds(panel["age"]).mean(axis=1) if aged else panel["observed"].to_numpy()
        gap = (panel["observed"] - panel["mean"]) / panel["sd"].where(panel["sd"] > 1e-9)
        y = (
            gap.where(panel["sd"] > 1e-9, np.where(inside(panel), 0, np.nan))
            if residuals
            else panel["median"]
        )
        for name, rows, colour, marker in (
            ("inside the 95% interval", inside(panel).to_numpy(), COLOURS[0], "o"),
            ("outside it", ~inside(panel).to_numpy(), COLOURS[1], "x"),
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
    drawn = grid.finish(
        "", "observed less replicated, in sd" if residuals else "replicated", legend
    )
    for axes, label in zip(grid.axes, across, strict=True):
        axes.set_xlabel(label)
    return drawn


def _count_scale(axes: Any, side: str, counts: np.ndarray) -> None:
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
    total, sides = len(table), ["origin", "destination"]
    table = table.assign(name=names(table, [*sides, *varying(table, [*sides, "row"])]))
    table = table.nlargest(whole("most", most, 1), "variance_ratio").sort_index()
    rows, y = table["row"].to_numpy(), np.arange(len(table))
    prior = design.draw_prior(np.random.default_rng(0), 1, PRIOR_DRAWS)
    logs = design.predictor(prior, frame.iloc[rows], flow[rows])[0]
    lower, middle, upper = np.exp(np.quantile(logs, [0.025, 0.5, 0.975], axis=0).clip(-200, 200))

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


def _sampled(fit: Fit) -> None:
    if fit._sample.prior_only:
        raise InputError("A fit to the prior alone has independent draws, and no chains to check.")


@styled
def ranks(fit: Fit, *, most: int = 6, ax: Target = None) -> Drawn:
    """Rank plots (Vehtari et al. 2021) of the ``most`` parameters with the largest R-hat.

    Chains that agree have flat bars.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> model = bd.read_recipe(bd.examples.folder() / "dutch-marriage")
    >>> fit = model.fit(seed=1, draws=100, cores=1, progress=False)
    >>> ranks(fit, most=1).get_xlabel()
    'rank among all draws'
    """
    _sampled(fit)
    kept = [
        parameter
        for parameter in fit._sample.posterior.values()
        if parameter.dtype.kind == "f" and "cells" not in parameter.attrs
    ]
    draws = [parameter.transpose("chain", "draw", ...).values for parameter in kept]
    values = np.concatenate([array.reshape(*array.shape[:2], -1) for array in draws], axis=-1)
    table = fit.effects()
    worst = table.loc[table["r_hat"].fillna(0).nlargest(whole("most", most, 1)).index]
    labels = names(worst, list(table.columns[: table.columns.get_loc("mean")]))
    titles = [
        f"{name.replace(', effect', '', 1)} (R-hat {r_hat:.3f})"
        for name, r_hat in zip(labels, worst["r_hat"], strict=True)
    ]
    grid, chains = Panels(ax, titles, across=3), len(values)
    bins = int(np.clip(values.shape[1] // 5, 2, RANK_BINS))
    edges = np.linspace(0, 1, bins + 1)
    for axes, row in zip(grid.axes, worst.index, strict=True):
        places = (rankdata(values[..., row]).reshape(chains, -1) - 0.5) / values[..., row].size
        counts = np.array([np.histogram(chain_ranks, edges)[0] for chain_ranks in places])
        unit = 0.85 / counts.max()
        for chain, heights in enumerate(counts):
            colour = COLOURS[chain % len(COLOURS)]
            axes.stairs(
                chain + unit * heights, edges, baseline=chain, fill=True, color=colour, alpha=0.7
            )
            axes.hlines(chain + unit * heights.mean(), 0, 1, color="k", ls="--", lw=0.7)
        style.name_ticks(axes, "y", map(str, range(chains)))
        axes.grid(False)
    return grid.finish("rank among all draws", "chain")


def bfmi(energies: np.ndarray) -> np.ndarray:
    """Each chain's Bayesian fraction of missing information (Betancourt 2016)."""
    with np.errstate(all="ignore"):
        return np.square(np.diff(energies)).mean(axis=1) / energies.var(axis=1, ddof=1)


@styled
def energy(fit: Fit, *, ax: Target = None) -> Drawn:
    """The spread of the sampler's energy, and of its changes. They should be about as wide.

    Examples
    --------
    >>> import bayesdemog as bd
    >>> model = bd.read_recipe(bd.examples.folder() / "dutch-marriage")
    >>> fit = model.fit(seed=1, draws=100, cores=1, progress=False)
    >>> energy(fit).get_xlabel()
    'energy less its mean'
    """
    _sampled(fit)
    if "energy" not in fit._sample.groups["sample_stats"]:
        raise InputError("This fit did not keep the sampler's energy.")
    energies = fit._sample.groups["sample_stats"]["energy"].values
    if energies.shape[1] < 3:
        raise InputError("An energy plot needs three or more draws in each chain.")
    parts = {
        "energy": (energies - energies.mean()).ravel(),
        "change from the last draw": np.diff(energies).ravel(),
    }
    grid, legend = Panels(ax, [f"Smallest BFMI of a chain: {bfmi(energies).min():.2f}"], 2.4), {}
    edges = np.histogram_bin_edges(
        np.concatenate(list(parts.values())), min(40, energies.size // 10 + 3)
    )
    for k, (name, sample) in enumerate(parts.items()):
        density = np.histogram(sample, edges, density=True)[0]
        look: dict[str, Any] = {"fill": True, "alpha": 0.45} if k == 0 else {"lw": 1.5}
        legend[name] = grid.axes[0].stairs(density, edges, color=COLOURS[k], **look)
    return grid.finish("energy less its mean", "density", legend)
