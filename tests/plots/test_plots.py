"""The plots draw the numbers that the tables give, under labels that stay text."""

import warnings
from itertools import combinations

import numpy as np
import pandas as pd
import pytest
import xarray as xr
from matplotlib.colors import to_hex
from matplotlib.figure import Figure
from matplotlib.text import Text
from numpy.testing import assert_allclose

import bayesdemog as bd
from bayesdemog._utils import compat
from bayesdemog.plots.checks import bfmi
from bayesdemog.plots.with_arviz import ARVIZ_0
from tests.demography.support import with_draws
from tests.support import ROOT, crossed

# Set as mathematics, the last of these could not be drawn at all.
ODD = ["<script>", "$x$", "=1+1", "_low", r"$\nothing$"]
AGES = ["0-9", "10-29", "30+"]


def regional(names):
    states = bd.States(names)
    years = crossed(state=names, age=AGES).assign(count=1000.0)
    flows = pd.DataFrame(states.pairs, columns=["origin", "destination"])
    flows = flows.merge(crossed(age=AGES), how="cross").assign(count=10)
    terms = {"level": bd.Fixed(sd=0.2), "age": bd.Walk("age", per="all", scale=0.05)}
    data = {"register": bd.Registration(flows=flows, exposure=years)}
    return with_draws(bd.Model(bd.Rates(states, terms), data), draws=10)


def words(axes):
    figure = np.ravel(axes)[0].figure
    figure.draw_without_rendering()
    return [text for text in figure.findobj(Text) if text.get_text()]


def test_rates_have_their_medians_bands_and_direct_estimates():
    fit = regional(["north", "south"])
    first, second = bd.plots.rates(fit, direct=True, ax=Figure())
    table = fit.rates().query("origin == 'south'")
    assert (second.get_title(), first.get_ylabel()) == ("south → north", "per person-year")
    assert_allclose(second.lines[0].get_xydata(), np.c_[[5, 20, 40], table["median"]])
    band = second.collections[0].get_paths()[0].vertices[:, 1]
    assert set(band) == {*table["lower"], *table["upper"]}
    assert_allclose(second.lines[1].get_ydata(), 0.01)


def test_a_cohorts_direct_estimate_stands_at_its_mean_age():
    ages, states = ["0-9", "10-19", "20-29"], bd.States(["a", "b"])
    answers = crossed(state=["a", "b"], previous=["a", "b"], age=ages)
    answers["count"] = np.where(answers["state"] == answers["previous"], 900, 50)
    stocks = crossed(state=["a", "b"], age=ages).assign(count=900)
    flows = answers.query("state != previous").rename(columns={"state": "destination"})
    for data, method, expected in (
        (bd.LastMove(answers, window=10, time=1980), "backprojection", [2.5, 10, 20]),
        (
            bd.Registration(stocks, flows, length=10, columns={"origin": "previous"}),
            "linear",
            [10, 20, 30],
        ),
    ):
        model = bd.Model(bd.Rates(states, {"age": bd.Fixed(by="age")}), {"data": data})
        direct = bd.classical(states, data, method)
        axes = bd.plots.rates(with_draws(model, draws=10), direct=direct, ax=Figure())[0]
        assert_allclose(axes.lines[1].get_xdata(), expected)


def test_panels_of_one_unit_share_a_kind_of_scale():
    cells = crossed(origin=["a"], destination=["b", "c"], age=AGES)
    panels = bd.plots.rates(cells.assign(rate=[0.11, 0.12, 0.13, 1e-8, 1e-4, 1]), ax=Figure())
    assert [panel.get_yscale() for panel in panels] == ["log", "log"]
    assert panels[0].get_ylabel() == "rate (log scale)"
    assert {"0.12", "1e−8", "1e−4"} <= {text.get_text() for text in words(panels)}


def test_a_search_that_stopped_is_not_drawn_as_an_estimate():
    table = crossed(origin=["a"], destination=["b", "c", "d"]).assign(rate=[0.1, 0.2, 0.3])
    direct = table.assign(
        rate=[0.1, 2e-8, 5e4], se=[0.01, np.nan, np.nan], lower=[0.08, None, None]
    )
    axes = bd.plots.rates(table, direct=direct, ax=Figure())
    assert 0.05 < axes.get_xlim()[0] < axes.get_xlim()[1] < 1
    assert (axes.lines[2].get_marker(), list(axes.lines[2].get_ydata())) == ("<", [1])
    assert "Not shown: 1 direct estimate" in axes.figure.get_supxlabel()


def test_a_warning_of_the_direct_estimates_is_for_the_caller():
    waves = crossed(origin=["a", "b"], destination=["a", "b"]).assign(count=[80, 20, 0, 50])
    data = {"waves": bd.Histories.from_counts(waves, length=1)}
    fit = with_draws(bd.Model(bd.Rates(bd.States(["a", "b"])), data), draws=10)
    with pytest.warns(bd.DataWarning, match="For the direct estimates") as caught:
        axes = bd.plots.rates(fit, direct=True, ax=Figure())
    assert all(
        warning.filename == __file__ and "`fit`" not in str(warning.message) for warning in caught
    )
    assert axes.lines[2].get_marker() == "<"


def test_a_panels_direct_estimates_do_not_follow_the_models_terms():
    leaving = np.array([100, 500, 200])
    waves = crossed(origin=["a"], destination=["a", "b"], time=[0, 1, 2])
    data = {
        "waves": bd.Histories.from_counts(waves.assign(count=[*1000 - leaving, *leaving]), length=1)
    }
    rates = bd.Rates(bd.States(["a", "b"], {"a": ["b"]}), {"trend": bd.Fixed(x="time")})
    axes = bd.plots.rates(with_draws(bd.Model(rates, data), draws=10), direct=True, ax=Figure())
    assert_allclose(axes.lines[1].get_ydata(), -np.log1p(-leaving / 1000), rtol=1e-4)
    assert "each cell's rate free" in axes.figure.get_supxlabel()


def test_stocks_alone_have_no_direct_estimates():
    fit = bd.load(ROOT / "tests" / "fixtures" / "format-1-stocks.nc")
    with pytest.warns(bd.DataWarning, match="no direct estimates: stocks alone"):
        drawn = bd.plots.rates(fit, direct=True, ax=Figure())
    texts = [text.get_text() for text in words(drawn)]
    assert "direct estimate" not in texts and any("no direct estimates" in k for k in texts)


@pytest.mark.parametrize("lowest", [0, 90])
def test_the_line_of_equality_has_one_scale_on_both_axes(lowest):
    observed = np.array([100, 200, 400])
    table = pd.DataFrame({"data": "d", "statistic": "count", "observed": observed, "sd": 9})
    table = table.assign(mean=observed, median=observed, lower=[lowest, 150, 300], upper=450, p=0.5)
    axes = bd.plots.replicates(table, ax=Figure())
    assert axes.get_xscale() == axes.get_yscale() == ("linear" if lowest else "symlog")
    ends = axes.transData.transform(axes.lines[-1].get_xydata())
    across, up = (axes.transData.transform([200, 200]) - ends[0]) / (ends[1] - ends[0])
    assert across == pytest.approx(up)


def test_ratios_have_a_log_scale_a_line_at_one_and_their_contrast():
    rates = crossed(origin=["a"], destination=["b", "c"], sex=["male", "female"])
    ratios = bd.hazard_ratios(rates.assign(rate=[0.25, 0.5, 0.25, 0.75]), "sex")
    assert str(ratios).startswith("Hazard ratio by sex\n")
    axes = bd.plots.curves(ratios, ax=Figure())
    assert axes.get_xlabel() == "ratio, female against male (log scale)"
    assert axes.get_xscale() == "log" and list(axes.lines[-1].get_xdata()) == [1, 1]
    assert axes.get_xlim()[0] <= 1


def test_bars_take_panels_and_say_what_they_measure():
    rates = crossed(sex=["male", "female"], group=["a", "b", "c"]).assign(rate=0.1)
    years = bd.life_table(rates).expectancy().named("life expectancy")
    panels = bd.plots.curves(years, panels="sex", ax=Figure())
    assert [panel.get_title() for panel in panels] == ["male", "female"]
    assert [label.get_text() for label in panels[1].get_yticklabels()] == ["a", "b", "c"]
    assert panels[1].get_xlabel() == "life expectancy (years)"


def test_an_accounts_series_have_their_own_panels_and_a_unit():
    cells = crossed(series=["population", "dead"], time=[2000, 2001], age=AGES)
    cells["median"] = np.where(cells["series"] == "dead", 1, 1000) * np.arange(1, 13)
    births = pd.DataFrame({"series": "births", "time": [2000, 2001], "age": "", "median": 5})
    panels = bd.plots.curves(pd.concat([cells, births]), ax=Figure())
    assert [panel.get_title() for panel in panels] == ["population", "dead"]
    assert panels[0].get_ylabel() == "people" and "births" in panels[0].figure.get_supxlabel()
    meshes = [panel.collections[0] for panel in bd.plots.lexis(cells, ax=Figure())]
    assert [(mesh.norm.vmax, mesh.colorbar.ax.get_ylabel()) for mesh in meshes] == [
        (6000, "people"),
        (12, "people"),
    ]


def test_rates_say_what_they_leave_out():
    net = crossed(component=["migration"], time=range(2000, 2009), age=AGES)
    births = crossed(component=["births"], time=range(2000, 2009), age=[""])
    table = pd.concat([net, births]).assign(origin="", destination="alive", rate=1.0)
    axes = bd.plots.rates(table, "age", ax=Figure())
    note = axes.figure.get_supxlabel()
    assert axes.get_title() == "migration" and '"births"' in note and "of 9 periods" in note
    with pytest.warns(bd.DataWarning, match="births"):
        bd.plots.rates(table, "age", ax=Figure().add_subplot())


def test_a_life_table_with_no_ages_says_what_its_age_is():
    for plot in (bd.plots.occupancy, bd.plots.survival):
        axes = plot(pd.DataFrame({"rate": [0.1]}), ax=Figure())
        assert axes.get_xlabel() == "age (years since the start)"


def test_odd_names_stay_text_in_every_plot():
    fit = regional(ODD)
    people = crossed(state=ODD, age=AGES).assign(count=100)
    one = {"origin": ODD[-1], "age": "30+"}
    for axes in (
        bd.plots.rates(fit, where={"origin": ODD[-1]}, ax=Figure()),
        bd.plots.rates(fit, where=one, ax=Figure()),
        bd.plots.matrix(fit, where={"age": "30+"}, ax=Figure()),
        bd.plots.occupancy(fit, ax=Figure()),
        bd.plots.prior_posterior(fit, where=one, ax=Figure()),
        bd.plots.pyramid(people, None, ax=Figure()),
    ):
        for name in ODD:
            found = [text for text in words(axes) if name in text.get_text()]
            assert found and not any(text.get_parse_math() for text in found)


def test_27_regions_are_readable():
    names = [f"Region number {k}" for k in range(27)]
    fit = regional(names)
    panels = bd.plots.rates(fit, ax=Figure())
    leaving = bd.rate_draws(fit).where(origin=names[3]).sum("destination").table()
    assert len(panels) == 27 and panels[3].get_title().startswith(names[3])
    assert_allclose(panels[3].lines[0].get_ydata(), leaving["median"])
    grid = bd.plots.matrix(fit, where={"age": "30+"}, ax=Figure())
    words(panels), words(grid)
    for labels in (
        [panel.title for panel in panels],
        grid.get_xticklabels(),
        grid.get_yticklabels(),
    ):
        boxes = [label.get_window_extent() for label in labels]
        assert len(boxes) == 27 and not any(a.overlaps(b) for a, b in combinations(boxes, 2))


def test_grids_put_each_value_in_its_place():
    cells = crossed(time=[2005, 2000], age=AGES).assign(rate=[1, 2, 3, 4, 5, 6])
    mesh = bd.plots.lexis(cells, ax=Figure()).collections[0]
    assert mesh.get_array().tolist() == [[4, 1], [5, 2], [6, 3]]
    assert mesh.get_coordinates()[:, 0, 1].tolist() == [0, 10, 30, 50]
    moves = pd.DataFrame({"origin": ["a", "b"], "destination": ["b", "a"], "rate": [3, 1]})
    assert bd.plots.matrix(moves, ax=Figure()).images[0].get_array().tolist() == [
        [None, 3],
        [1, None],
    ]


def test_a_pyramids_areas_are_its_people():
    people = crossed(sex=["f", "m"], age=AGES).assign(count=[10, 40, 30, 12, 38, 20])
    axes = bd.plots.pyramid(people, ax=Figure().add_subplot())
    assert_allclose(
        [bar.get_width() * bar.get_height() for bar in axes.patches], [-10, -40, -30, 12, 38, 20]
    )
    assert axes.get_xlabel() == "people in each year of age"


def test_survival_curves_come_from_a_life_table_or_an_estimate():
    x, y = bd.plots.survival(pd.DataFrame({"rate": [0.1]}), ax=Figure()).lines[0].get_data()
    assert_allclose(y, np.exp(-0.1 * x))
    assert len(x) > 50 and y[-1] < 0.06
    stays = bd.Durations(pd.DataFrame({"lower": [1, 2, 3, 4], "upper": [1, 2, 3, 4]}))
    line = bd.plots.survival(bd.classical(bd.States(exits="left"), stays), ax=Figure()).lines[0]
    assert line.get_drawstyle() == "steps-post"
    assert_allclose(line.get_xydata(), [[0, 1], [1, 0.75], [2, 0.5], [3, 0.25], [4, 0]], atol=1e-6)


def test_the_checks_of_a_sampled_fit():
    fit = bd.load(ROOT / "tests" / "fixtures" / "format-1-registration.nc")
    table = fit.replicate().table()
    table.loc[0, "observed"] *= 2
    axes = bd.plots.replicates(table, ax=Figure())
    assert axes.lines[1].get_xdata().tolist() == [table["observed"][0]]
    assert f"{len(table) - 1} of {len(table)} inside" in axes.get_title()
    worst = fit.effects().sort_values("r_hat").iloc[-1]
    assert worst["applies_to"] in bd.plots.ranks(fit, most=1, ax=Figure()).get_title()
    energies = fit.draws.sample_stats["energy"].values
    theirs = compat.import_arviz().bfmi(fit.draws)
    assert_allclose(bfmi(energies), theirs["energy"] if hasattr(theirs, "data_vars") else theirs)


def with_chains(chains, draws, energy=None):
    """Independent draws for odd states, but chain 0 is far too high for the last of the moves."""
    rates = bd.Rates(bd.States(ODD[-2:]), {"level": bd.Fixed()})
    flows = pd.DataFrame(rates.states.pairs, columns=["origin", "destination"]).assign(count=10)
    data = bd.Registration(flows=flows, exposure=crossed(state=ODD[-2:]).assign(count=100))
    prior = bd.Model(rates, {"d": data}).fit(seed=1, prior_only=True, chains=chains, draws=draws)
    posterior = prior._sample.posterior.copy(deep=True)
    posterior["level"][0, :, -1] += 100
    stats = xr.Dataset({} if energy is None else {"energy": (("chain", "draw"), energy)})
    groups = {"posterior": posterior, "sample_stats": stats}
    return bd.Fit(prior.model, groups, prior.settings | {"sampler": "nutpie"})


def legend_colours(legend):
    pairs = zip(legend.get_texts(), legend.legend_handles, strict=True)
    return {text.get_text(): to_hex(handle.get_facecolor()) for text, handle in pairs}


def share_in_lower_half(axes, colour):
    """Of the ranks of the chain that is drawn in this colour."""
    if ARVIZ_0:
        heights = [bar.get_height() for bar in axes.patches if to_hex(bar.get_fc()) == colour]
        return sum(heights[: len(heights) // 2]) / sum(heights)
    (line,) = (line for line in axes.lines if to_hex(line.get_color()) == colour)
    return 0.5 + np.interp(0.5, *line.get_data())


def test_rank_plots_show_the_chain_that_strays_in_the_worst_parameter_first():
    fit = with_chains(4, 400)
    with warnings.catch_warnings(action="error"):
        worst, other = panels = bd.plots.ranks(fit, ax=Figure())
    assert worst.get_title().startswith(f"level, {ODD[-1]} → {ODD[-2]} (R-hat 1.")
    assert not any(text.get_parse_math() for text in words(panels) if "$" in text.get_text())
    colours = legend_colours(worst.figure.legends[0])
    assert list(colours) == ["chain 0", "chain 1", "chain 2", "chain 3"]
    for axes, expected in ((worst, [0, 2 / 3, 2 / 3, 2 / 3]), (other, [0.5] * 4)):
        shares = [share_in_lower_half(axes, colour) for colour in colours.values()]
        assert_allclose(shares, expected, atol=0.08)


def test_the_energy_plot_has_both_densities_under_their_names():
    """Independent energies with a variance of 9 have changes with a variance of 18."""
    fit = with_chains(2, 2000, np.random.default_rng(1).normal(500, 3, (2, 2000)))
    axes = Figure().add_subplot()
    with warnings.catch_warnings(action="error"):
        assert bd.plots.energy(fit, ax=axes) is axes
    assert axes.figure.axes == [axes] and len(axes.get_xticks()) > 2
    fills = {to_hex(fill.get_facecolor()[0]): fill.get_paths()[0] for fill in axes.collections}
    variances = {}
    for name, colour in legend_colours(axes.get_legend()).items():
        x, density = fills[colour].vertices.T
        variances[name] = np.average(x**2, weights=density)
    assert variances == pytest.approx({"energy": 9, "change from the last draw": 18}, rel=0.15)


def test_the_plots_of_chains_take_one_short_chain_and_say_what_they_lack():
    fit, axes = with_chains(1, 3, [[1.0, 3.0, 2.0]]), Figure().add_subplot()
    assert bd.plots.ranks(fit, most=1, ax=axes) is axes and axes.has_data()
    assert bd.plots.energy(fit, ax=Figure()).has_data()
    for plot, lacking, cause in (
        (bd.plots.ranks, with_chains(2, 1), "two or more draws"),
        (bd.plots.ranks, regional(["a", "b"]), "prior alone"),
        (bd.plots.energy, with_chains(1, 2, [[1.0, 2.0]]), "three or more draws"),
        (bd.plots.energy, with_chains(1, 5), "did not keep"),
    ):
        with pytest.raises(bd.InputError, match=cause):
            plot(lacking, ax=Figure())


def test_a_plot_that_cannot_be_drawn_says_why():
    cells = crossed(group=range(70), time=[1, 2], age=AGES).assign(rate=1)
    with pytest.raises(bd.InputError, match="take 70 panels"):
        bd.plots.lexis(cells, ax=Figure())
    with pytest.raises(bd.InputError, match='needs values by "origin"'):
        bd.plots.matrix(cells, ax=Figure())
    with pytest.raises(bd.InputError, match="2 panels, but `ax` has 1"):
        bd.plots.lexis(cells, where={"group": [1, 2]}, ax=Figure().add_subplot())
