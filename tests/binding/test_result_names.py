"""A column that is named like one of a result's keeps its labels, or is met before sampling."""

import re
import warnings
from functools import cache

import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog._utils.spec import RAW, SEPARATOR
from bayesdemog.binding import columns as names
from bayesdemog.io import netcdf
from bayesdemog.kind import REPLICATE_COLUMNS, AccountHooks
from bayesdemog.kinds.histories.base import NPMLE_COLUMNS
from bayesdemog.tables.table import RESERVED
from tests import every_result as every
from tests.every_result import KINDS, LEVELS, SHORT, account, joint, parts

PLAIN = "ward_type"
# The result gives way to a user's column of this name, or holds none of the user's columns.
KEPT = {
    *("term", "parameter", "applies_to", "group", "probability", "stayer_class", "against"),
    *("data", "p", "recorded", "likeliest", "shortest_gap"),
    *("area", "rows", "counted", "account", "ratio", "residual_mean", "residual_spread", "agrees"),
}
BY_TERMS = {name for taken in names.BY_TERMS.values() for name in taken}
OF_FITS = {*names.OF_RATES, *names.OF_CONTRIBUTIONS, *REPLICATE_COLUMNS, *BY_TERMS}
OF_ESTIMATES = {name for taken in (names.OF_ESTIMATES | NPMLE_COLUMNS).values() for name in taken}

pytestmark = pytest.mark.filterwarnings("ignore::bayesdemog.DataWarning")
each_kind = pytest.mark.parametrize("kind", KINDS, ids=lambda kind: kind.__name__)


@cache
def fitted(kind):
    return bd.Model(*parts(kind, PLAIN)).fit(**SHORT)


def renamed(kind, name):
    """That fit, as if its column had been called ``name``."""
    fit = fitted(kind)
    groups = {
        key: group.rename({dim: dim.replace(PLAIN, name) for dim in group.dims if PLAIN in dim})
        for key, group in fit._sample.groups.items()
    }
    return bd.Fit(bd.Model(*parts(kind, name)), groups, fit.settings)


def estimated(kind, name):
    """Each table of each classical method, as a function that makes it."""
    estimates = {key: make() for key, make in every.of_classical(*parts(kind, name)).items()}
    return {
        (key, table): lambda estimate=estimate, table=table: estimate.table(table)
        for key, estimate in estimates.items()
        for table in estimate.tables
    }


def same_cells(found, expected):
    """Each row holds the same labels and figures, under distinct headers and in any order."""
    rows = [
        [sorted(str(cell) for cell in row if cell != "") for row in table.to_numpy(object)]
        for table in (found, expected)
    ]
    return found.columns.is_unique and rows[0] == rows[1]


def objection(kind, name, **options):
    """What making the model says of the name."""
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        try:
            bd.Model(*parts(kind, name, **options))
        except bd.InputError as error:
            return str(error)
    return "".join(str(one.message) for one in caught if f'"{name}"' in str(one.message))


@each_kind
def test_every_column_of_every_result_is_listed(kind):
    """If this fails, add the new column to `binding.columns`, or make its result give way."""
    fit, ours = fitted(kind), {PLAIN, *RESERVED, RAW}
    for entry in fit.model.data.values():
        ours |= {*entry._table_columns()}
        if isinstance(entry, AccountHooks):
            ours |= {*entry._account_columns(fit.model.rates.states)}
    for result, make in every.of_fit(fit).items():
        assert set(make()) <= ours | OF_FITS | KEPT, result
    for result, make in estimated(kind, PLAIN).items():
        assert set(make()) <= ours | OF_ESTIMATES | KEPT | {"lower", "upper"}, result
    # A variable that stands beside the column's dimension would clash with a column of its name.
    dims = [str(dim) for dim in fit._sample.posterior.dims if str(dim).endswith(PLAIN)]
    for prefix in (dim.removesuffix(PLAIN) for dim in dims):
        beside = {
            str(k).removeprefix(prefix) for k in fit._sample.posterior.variables if prefix in str(k)
        }
        assert {k for k in beside if SEPARATOR not in k} <= ours | OF_FITS | {"move", "all"}


@each_kind
def test_a_name_that_meets_no_objection_changes_no_result(kind):
    results = {key: make() for key, make in every.of_fit(fitted(kind)).items()}
    for name in {name for table in results.values() for name in table} - {PLAIN, *RESERVED}:
        if said := objection(kind, name):
            assert name in said
            continue
        makers = every.of_fit(renamed(kind, name))
        for key in (key for key, table in results.items() if name in table):
            assert same_cells(makers[key](), results[key]), (name, key)


@pytest.mark.parametrize("kind", KINDS[1:-1], ids=lambda kind: kind.__name__)
def test_an_estimate_keeps_its_labels_or_says_why_it_cannot(kind):
    tables = {key: make() for key, make in estimated(kind, PLAIN).items()}
    for name in {name for table in tables.values() for name in table} - {PLAIN, *RESERVED}:
        for method in {method for (method, _), table in tables.items() if name in table}:
            try:
                estimate = every.of_classical(*parts(kind, name))[method]()
            except bd.InputError as error:
                assert name in str(error)
                continue
            for table in set(estimate.tables) - set(estimate._refused):
                assert same_cells(estimate.table(table), tables[method, table]), (name, table)


def test_only_the_spoilt_table_of_an_estimate_is_refused():
    estimate = every.of_classical(*parts(joint, "probability"))["exact"]()
    assert estimate.rates()["probability"].tolist() == LEVELS
    with pytest.raises(bd.InputError, match='"probability" has a name that is needed'):
        estimate.table("transitions")


@pytest.mark.parametrize("name", names.OF_RATES)
def test_a_covariate_is_refused_only_if_the_rates_would_lose_it(name, monkeypatch):
    assert "the table of rates" in objection(joint, name, covariate=True)
    monkeypatch.setattr("bayesdemog.binding.columns.check_names", lambda *_: None)
    fit = bd.Model(*parts(joint, name, covariate=True)).fit(**SHORT, prior_only=True)
    try:
        lost = fit.rates(at={name: 123.0})[name].to_numpy().tolist() != [123.0]
    except Exception:
        lost = True
    assert lost


@pytest.mark.parametrize(
    ("kind", "name"),
    [(account, name) for name in ("series", "source", "raw", "dispersion", "move", "unit")]
    + [(joint, "raw"), (every.last_move, "move")],
)
def test_a_name_that_the_account_or_the_draws_need_is_refused(kind, name):
    rates, data = parts(kind, name)
    with pytest.raises(bd.InputError, match=f'"{name}" has a name that is needed'):
        bd.Model(bd.Rates(rates.states) if kind is account else rates, data)


def test_a_name_that_only_some_results_need_gets_a_warning_and_keeps_its_rates():
    with pytest.warns(bd.DataWarning, match='"start" has a name that is needed in life tables'):
        fit = renamed(every.registration, "start")
    assert fit.rates()["start"].unique().tolist() == LEVELS


def test_the_advice_keeps_the_labels():
    columns = dict(
        [re.search(r'`columns = \{"(\w+)": "(\w+)"\}`', objection(joint, "unit")).groups()]
    )
    flows, years = (pd.DataFrame({"unit": LEVELS, "count": k}) for k in ([50, 5], [100, 120]))
    data = bd.Registration(flows=flows, exposure=years, columns=columns)
    rates = bd.Rates(every.DYING, {"term": bd.Fixed(by="my_unit")})
    found = bd.Model(rates, {"one": data}).fit(**SHORT).rates().set_index("my_unit")["median"]
    assert found["ICU"] == pytest.approx(0.5, rel=0.2) and found["ward"] < 0.1


@pytest.mark.parametrize("kind", [joint, account])
def test_a_unit_that_is_the_same_in_every_row_is_let_through(kind):
    states, data = kind(lambda table: table.assign(unit="NR"))
    assert len(bd.Model(bd.Rates(states), data).fit(**SHORT, prior_only=True).rates())
    if kind is joint:
        assert bd.classical(states, data["one"]).rates()["rate"][0] == pytest.approx(0.05)


def test_a_column_that_no_term_reads_may_have_such_a_name():
    rates, data = parts(joint, "mean")
    fit = bd.Model(bd.Rates(rates.states), data).fit(**SHORT)
    assert fit.replicate(3).table()["mean_"].tolist() == LEVELS * 2


@pytest.mark.parametrize("data", [True, False])
@pytest.mark.parametrize("name", ["unit", "mean"])
def test_a_fit_that_was_saved_with_such_a_name_opens(name, data, tmp_path, monkeypatch):
    with monkeypatch.context() as release:
        release.setattr("bayesdemog.binding.columns.check_names", lambda *_: None)
        fit = bd.Model(*parts(every.histories, name)).fit(**SHORT, prior_only=True)
        netcdf.write(tmp_path / "fit.nc", fit.model._bound, fit._sample.groups, fit.settings, data)
    opened = bd.load(tmp_path / "fit.nc")
    assert opened.draws.posterior[f"term__{name}"].values.tolist() == LEVELS
    with pytest.raises(bd.InputError, match="name that is needed" if data else "needs the records"):
        opened.model.fit()


def test_a_plot_keeps_a_classification_called_centre():
    figure = bd.plots.rates(renamed(every.registration, "centre"))
    texts = figure.findobj(lambda part: hasattr(part, "get_text"))
    assert "ICU" in " ".join(part.get_text() for part in texts)


def test_known_rates_keep_a_classification_called_value():
    estimate = every.of_classical(*parts(joint, "value"))["exact"]()
    assert bd.mean_stays(estimate).table()["value_"].tolist() == LEVELS


def test_fits_by_group_keep_or_refuse_the_names_that_they_need():
    rates, data = parts(joint, "mean")
    with pytest.raises(bd.InputError, match="name that is needed"):
        bd.fit_by(bd.Rates(rates.states), data, "mean")
    rates = parts(joint, "converged")[0]
    cells = pd.DataFrame({"converged": LEVELS, "region": "north", "count": 50})
    data = {"one": bd.Registration(flows=cells, exposure=cells)}
    table = bd.fit_by(rates, data, "region", **SHORT).rates()
    assert table["converged_"].tolist() == LEVELS
    assert set(table) - set(names.OF_RATES) - set(RESERVED) == {"region", "converged", "converged_"}


@pytest.mark.parametrize("name", REPLICATE_COLUMNS)
def test_replicates_keep_a_classification_whose_name_they_need(name):
    cells = pd.DataFrame({name: LEVELS, "count": 50})
    data = {"one": bd.Registration(flows=cells, exposure=cells)}
    fit = bd.Model(bd.Rates(bd.States(exits=["dead"])), data).fit(**SHORT)
    table = fit.replicate(5).table()
    assert table[f"{name}_"].tolist() == LEVELS
    assert table[["statistic", "observed"]].values.tolist() == [["flows", 50]] * len(LEVELS)
