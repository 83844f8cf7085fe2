"""The prior's quantiles from its structure, against a closed form and against its draws."""

import numpy as np
import pytest
from scipy import integrate, optimize, stats

import bayesdemog as bd
from bayesdemog.rates.prior_quantiles import prior_quantiles
from tests.support import crossed

LEVELS = [0.1587, 0.5, 0.8413]
CELLS = crossed(area=list("abcd"), sex=["f", "m"], age=range(0, 60, 10))
CELLS["income"] = CELLS["area"].map({"a": -2.0, "b": 0.0, "c": 1.0, "d": 7.0})
TIGHT = {"level": bd.Fixed(sd=0.05)}
T3, CAUCHY = {"dist": "StudentT", "nu": 3}, {"dist": "Cauchy"}
TERMS = {
    "usual": {"age": bd.Smooth("age", by="sex"), "area": bd.Pooled(by="area")},
    "scales": TIGHT
    | {"age": bd.Walk("age"), "both": bd.Walk("age", by="area"), "sex": bd.Pooled(by="sex")},
    "slope": TIGHT | {"income": bd.Fixed(x="income", sd=0.2), "area": bd.Pooled(by="area")},
    "long tails": TIGHT
    | {"age": bd.Walk("age", prior=CAUCHY), "area": bd.Pooled(by="area", prior=T3)},
    "skewed slope": TIGHT | {"x": bd.Fixed(x="income", prior={"dist": "Exponential", "lam": 2})},
    "some cells": TIGHT | {"old": bd.Pooled(by="area", where={"age": {"from": 30}})},
}


def design_of(terms):
    data = bd.Registration(flows=CELLS.assign(count=5), exposure=CELLS.assign(count=100))
    return bd.Model(bd.Rates(bd.States(exits=["dead"]), terms), {"deaths": data})._bound.design


@pytest.mark.parametrize("name", TERMS)
def test_the_quantiles_are_those_of_prior_draws(name):
    design = design_of(TERMS[name])
    matrix = design.matrix(*design.report_cells())
    logs = matrix.predictor(design.draw_prior(np.random.default_rng(1), 1, 40_000))[0]
    drawn = np.quantile(logs, LEVELS, axis=0).T
    # With 4,096 plain draws, the sd of such a quantile would be about 2% of the width.
    error = (prior_quantiles(matrix, LEVELS) - drawn) / (drawn[:, 2:] - drawn[:, :1])
    assert np.abs(error).max() < 0.06


def test_a_normal_plus_a_scale_mixture_has_the_width_that_quadrature_gives():
    design = design_of({"level": bd.Fixed(sd=0.3), "area": bd.Pooled(by="area")})
    low, _, high = prior_quantiles(design.matrix(*design.report_cells()), LEVELS).T

    def below(x):
        def given(sd):  # four effects that sum to zero keep 3/4 of their variance
            return (
                stats.norm.cdf(x / np.hypot(0.3, 0.75**0.5 * sd)) * 2 * stats.t.pdf(sd, 3, 0, 0.5)
            )

        return integrate.fixed_quad(lambda u: given(np.tan(u)) / np.cos(u) ** 2, 0, np.pi / 2, n=99)

    half = optimize.brentq(lambda x: below(x)[0] - LEVELS[2], 0, 5)
    np.testing.assert_allclose(high - low, 2 * half, rtol=0.01)
