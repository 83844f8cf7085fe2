"""How ``prior=`` is read, and that each family is the same in SciPy and in PyMC."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest
from scipy import stats

import bayesdemog as bd
from bayesdemog.inference.backends.tape.record import evaluate
from bayesdemog.rates import variables
from bayesdemog.rates.families import FAMILIES, Distribution
from bayesdemog.recipe import Recipe
from tests.interface import FIXTURES

MEMBERS = {
    "Normal": {"mu": 0.3, "sigma": 0.7},
    "StudentT": {"nu": 3.0, "mu": 0.3, "sigma": 0.7},
    "Laplace": {"mu": 0.3, "b": 0.7},
    "Cauchy": {"alpha": 0.3, "beta": 0.7},
    "Logistic": {"mu": 0.3, "s": 0.7},
    "HalfNormal": {"sigma": 0.7},
    "HalfStudentT": {"nu": 3.0, "sigma": 0.7},
    "HalfCauchy": {"beta": 0.7},
    "Exponential": {"lam": 3.0},
    "Gamma": {"alpha": 2.0, "beta": 5.0},
    "InverseGamma": {"alpha": 3.0, "beta": 0.7},
    "LogNormal": {"mu": -1.0, "sigma": 0.7},
    "Uniform": {"lower": 0.3, "upper": 0.7},
    "TruncatedNormal": {"mu": 0.3, "sigma": 0.7, "lower": 0.1},
}
T4 = {"dist": "StudentT", "nu": 4}
HALF = {"dist": "HalfNormal", "sigma": 1}


class Extras:
    """Gives what ``to_dict`` of a pymc-extras 0.10 ``Prior`` does."""

    def __init__(self, dist, kwargs, **options):
        self.written = {"dist": dist, "kwargs": kwargs, **options}

    def to_dict(self):
        return self.written


@pytest.mark.parametrize("name", FAMILIES)
def test_a_family_draws_in_scipy_what_pymc_gives_a_density(name):
    member = Distribution(name, MEMBERS[name])
    # Between two quantiles, PyMC's density must hold the probability between them.
    edges = np.array([member.quantile(p) for p in (0.02, 0.2, 0.5, 0.8, 0.98)])
    nodes, weights = np.polynomial.legendre.leggauss(40)
    half = np.diff(edges)[:, None] / 2
    points = edges[:-1, None] + half * (1 + nodes)
    in_pymc = variables.IN_PYMC[name].dist(**variables.in_float64(member.parameters))
    (logs,) = evaluate([pm.logp(in_pymc, points)])
    np.testing.assert_allclose(np.exp(logs) * half @ weights, [0.18, 0.3, 0.3, 0.18], rtol=1e-7)

    drawn = member.draw(np.random.default_rng(0), (20_000,))
    assert member.support[0] <= drawn.min() and drawn.max() <= member.support[1]
    np.testing.assert_allclose(
        member.normal_scores(edges), stats.norm.ppf([0.02, 0.2, 0.5, 0.8, 0.98]), atol=1e-8
    )
    assert stats.kstest(member.normal_scores(drawn), "norm").pvalue > 1e-3
    if member.symmetric:
        z = pt.constant((points - 0.3) / 0.7)
        (ours,) = evaluate([variables.LOG_DENSITIES[name](z, member.parameters)])
        np.testing.assert_allclose(ours - np.log(0.7), logs, rtol=1e-10)


def test_a_pymc_extras_prior_is_kept_as_plain_data():
    nested = {"dist": "HalfNormal", "kwargs": {"sigma": 1}}
    term = bd.Walk("time", prior=Extras("StudentT", {"sigma": nested, "nu": np.int64(4)}, dims=()))
    assert repr(term) == repr(bd.Walk("time", prior=T4 | {"sigma": HALF}))
    assert term.prior == T4 | {"sigma": HALF}


def test_a_recipe_gives_a_prior_as_an_inline_table(tmp_path):
    path = FIXTURES / "recipe" / "prior-key.toml"
    terms = Recipe(path).rates.terms
    assert terms["region"].prior == {"dist": "Laplace", "b": {"dist": "Exponential", "lam": 2}}
    (wrong := tmp_path / "model.toml").write_text(path.read_text().replace("Laplace", "Laplas"))
    with pytest.raises(bd.InputError, match=r'row 11: prior: .* Did you mean "Laplace"'):
        Recipe(wrong)


@pytest.mark.parametrize(
    ("term", "keywords", "message"),
    [
        (bd.Pooled, {"prior": "StudentT"}, 'name a family under "dist"'),
        (bd.Pooled, {"prior": {"dist": "Student"}}, 'Did you mean "StudentT"'),
        (bd.Pooled, {"prior": T4 | {"sigm": 1}}, 'Did you mean "sigma"'),
        (bd.Pooled, {"prior": {"dist": "StudentT"}}, 'needs "nu"'),
        (bd.Pooled, {"prior": T4 | {"sigma": 0}}, "above zero"),
        (bd.Pooled, {"prior": T4 | {"sigma": [1, 2]}}, "must be a number"),
        (bd.Pooled, {"prior": T4 | {"kwargs": {"nu": 3}}}, '"nu" twice'),
        (bd.Pooled, {"prior": T4 | {"mu": 1}}, '"mu" must be 0'),
        (bd.Pooled, {"prior": T4 | {"nu": HALF}}, "Only the scale"),
        (bd.Pooled, {"prior": T4 | {"sigma": T4}}, "can be negative"),
        (bd.Pooled, {"prior": {"dist": "Uniform", "lower": -1, "upper": 1}}, "can be negative"),
        (bd.Pooled, {"prior": {"dist": "Uniform", "lower": 1, "upper": 1}}, "must be below"),
        (bd.Pooled, {"prior": HALF, "scale": 1}, "as `scale` does"),
        (bd.Pooled, {"prior": T4 | {"sigma": HALF}, "scale": 1}, "as `scale` does"),
        (bd.Pooled, {"prior": Extras("Normal", {}, dims=("a",))}, "`dims` cannot be honoured"),
        (bd.Pooled, {"prior": Extras("Normal", {}, transform="exp")}, "`transform` cannot"),
        (bd.Pooled, {"prior": Extras("Normal", {}, centered=False)}, "`centered` cannot"),
        (bd.Fixed, {"prior": T4}, 'needs a number for "sigma"'),
        (bd.Fixed, {"prior": T4 | {"sigma": HALF}}, "use a Pooled term"),
        (bd.Fixed, {"prior": HALF, "mean": 0}, "the place of `mean` and `sd`"),
        (bd.Fixed, {"prior": {"dist": "TruncatedNormal", "mu": 0, "sigma": 1}}, "or both"),
        (bd.Fixed, {"prior": {"dist": "Gamma", "alpha": 1e-9, "beta": 1}}, "too narrow"),
        (bd.Attraction, {"prior": HALF}, "needs `along`"),
        (bd.Attraction, {"along": "age", "prior": T4}, "stay normal"),
    ],
)
def test_a_prior_with_no_meaning_is_refused(term, keywords, message):
    with pytest.raises(bd.InputError, match=f"^prior: .*{message}"):
        term(**keywords)
