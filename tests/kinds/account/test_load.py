"""A saved account opens, and gives its results, with every solver broken."""

import pytest

import bayesdemog as bd
from bayesdemog.kinds.account.density import gaussian, programme
from bayesdemog.kinds.account.sampler import markov_basis
from tests.kinds.account.areas import country_tables


@pytest.mark.extended
@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("joint", [False, True])
def test_a_saved_fit_needs_no_solver(joint, tmp_path, monkeypatch):
    areas, tables = country_tables(areas=2)
    people = tables["population"]
    sources = {
        "census": bd.Source(people, measures="population", cv=0.02),
        "register": bd.Source(people, measures="population", model="poisson", coverage="learnt"),
        "births": bd.Source(tables["births"], measures="births"),
        "deaths": bd.Source(tables["dead"], measures="dead"),
    }
    moves = {"moves": {}, "net": ["migration"]} if joint else {"format": "net"}
    states = bd.States(areas, exits=["dead"], births=True, mothers={"sex": "female"}, **moves)
    account = bd.Account(sources, population_prior=True)
    data = {"country": account}
    if joint:
        deaths = tables["dead"].rename(columns={"state": "origin"}).assign(destination="dead")
        exposure = people[people["time"] < people["time"].max()]
        data["register"] = bd.Registration(flows=deaths, exposure=exposure)
    fit = bd.Model(bd.Rates(states), data).fit(seed=1, chains=1, tune=10, draws=10)
    fit.save(tmp_path / "fit.nc")
    expected = fit.account()

    def broken(*_, **__):
        raise AssertionError("a solver was called")

    monkeypatch.setattr(gaussian.ConstrainedLeastSquares, "__init__", broken)
    monkeypatch.setattr(programme.Programme, "__init__", broken)
    monkeypatch.setattr(markov_basis.Lattice, "__init__", broken)
    with pytest.raises(AssertionError, match="a solver was called"):
        bd.Model(bd.Rates(states), {"country": account})
    loaded = bd.load(tmp_path / "fit.nc")
    assert loaded.account().equals(expected)
    assert len(loaded.rates()) == len(fit.rates())
    assert str(loaded.diagnose()) == str(fit.diagnose())
    assert len(loaded.forecast(to=2014, seed=1).account())
