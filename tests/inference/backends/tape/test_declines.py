"""The tape either declines a graph, or gives what PyTensor gives after its rewrites."""

import itertools
import warnings

import numpy as np
import pymc as pm
import pytensor
import pytensor.tensor as pt
import pytest
from hypothesis import given, reject, settings
from hypothesis import strategies as st
from pymc.distributions.dist_math import check_parameters
from pytensor.compile import Mode
from pytensor.graph import Apply, Op, clone_replace, graph_replace, rewrite_graph
from scipy.special import comb, log_expit

from bayesdemog.errors import Declined
from bayesdemog.inference.backends.tape.record import record
from bayesdemog.inference.backends.tape.tape import Run, Tape

REWRITTEN = Mode(linker="py", optimizer="fast_run").excluding("fusion", "inplace", "BlasOpt")


def on_tape(x, outputs, gradient=True, held=None):
    (size,) = x.type.shape
    tape = Tape(size)
    results = record(tape, {x: np.arange(size) + 1}, outputs, held)
    return Run(tape, np.concatenate([result.ravel() for result in results]), gradient)


def by_pytensor(x, total, rewritten):
    """The value and gradient. As in PyMC, the graph is stabilised before it is derived."""
    if rewritten:
        total = rewrite_graph(total, include=("canonicalize", "stabilize"))
    slope = pt.grad(total, x, disconnected_inputs="ignore")
    mode = REWRITTEN if rewritten else "FAST_COMPILE"
    return pm.compile([x], [total, slope], mode=mode, on_unused_input="ignore")


def compare(x, total, points, rewritten=True):
    """Wherever PyTensor's results are finite the tape has them, and elsewhere it rejects."""
    value_only, run = on_tape(x, [total], gradient=False), on_tape(x, [total])
    with warnings.catch_warnings(), np.errstate(all="ignore"):
        warnings.simplefilter("ignore")
        reference = by_pytensor(x, clone_replace(total), rewritten)
        expected = [reference(point) for point in points]
    for point, (value, slope) in zip(points, expected, strict=True):
        actual = value_only(point)[0][0]
        if not np.isfinite(value):
            assert not np.isfinite(actual) and np.isnan(run(point)[0]), point
            continue
        np.testing.assert_allclose(actual, value, rtol=1e-8, atol=1e-9, err_msg=str(point))
        if np.isfinite(slope).all():
            tolerance = 1e-9 * (1 + np.abs(slope).max())
            if not np.allclose(run(point)[1], slope, 1e-7, tolerance):
                # PyTensor's gradient can lose a term to overflow, so its own values decide.
                steps = 1e-5 * np.eye(len(point))
                with np.errstate(all="ignore"):
                    ends = [reference(point + h)[0] - reference(point - h)[0] for h in steps]
                np.testing.assert_allclose(run(point)[1], np.divide(ends, 2e-5), 1e-6, 1e-6)


class Exp(Op):
    """Another's Op, with a state and a familiar name."""

    calls = 0

    def make_node(self, x):
        return Apply(self, [x], [x.type()])

    def perform(self, node, inputs, outputs):
        self.calls += 1
        outputs[0][0] = inputs[0] + self.calls


def unknown_length(values):
    """A constant whose length PyTensor learns only when it runs."""
    return pt.as_tensor(values)[pt.as_tensor(values) > -np.inf]


DECLINED = {
    "shared data": (lambda x: x * pytensor.shared(np.ones(3), "centre"), "centre, which may"),
    "a shared integer": (lambda x: x * pytensor.shared(3, "people"), "people, which may"),
    "a random number": (lambda x: x + pt.random.normal(), "may change"),
    "an Op with a state": (lambda x: x + Exp()(pt.constant(1.0)), "uses Exp"),
    "reading past the end": (lambda x: x[np.array([0, 3])], "out of bounds"),
    "adding past the end": (lambda x: pt.zeros(2)[np.array([0, 1, 2])].inc(x), "out of bounds"),
    "adding before the start": (lambda x: pt.zeros(2)[np.array([0, 1, -3])].inc(x), "of bounds"),
    "setting": (lambda x: pt.zeros(3)[np.array([0, 1, 1])].set(x), "no instruction"),
    "an index that varies": (lambda x: x[pt.switch(x > 0, 0, 1)], "no instruction"),
    "a sum of booleans": (lambda x: (x > 0) + (x > 1), "Add in bool"),
    "small integers": (lambda x: pt.switch(x > 0, 100, 0) * 2, "Mul in int"),
    "single precision": (lambda x: x.astype("float32"), "Cast in float32"),
    "truncation": (lambda x: x.astype("int64"), "Cast in int64"),
    "broadcasting at run time": (lambda x: x + unknown_length([1.0]), "broadcasting"),
    "a false shape": (lambda x: pt.specify_shape(x[unknown_length([0, 1])], 3), "SpecifyShape"),
    "a false product": (lambda x: x[None] @ unknown_length([1.0])[:, None], "Dot fails"),
    "a blocked gradient": (pytensor.gradient.zero_grad, "ZeroGrad"),
    "a check of a boolean": (lambda x: check_parameters(x > 0, x > 1), "no instruction"),
    "an assertion": (lambda x: pytensor.raise_op.assert_op(x, x[0] > 0), "no instruction"),
    "log-sum-exp": (lambda x: pt.log(pt.exp(x).sum()), "stabilises"),
    "log-add-exp": (lambda x: pt.log(pt.exp(x[0]) + pt.exp(x[1])), "stabilises"),
    "softmax": (lambda x: pt.exp(x) / pt.exp(x).sum(), "stabilises"),
    "expm1": (lambda x: pt.exp(x) - 1, "stabilises"),
    "log1mexp": (lambda x: pt.log1p(-pt.exp(x)), "stabilises"),
    "a sigmoid less one": (lambda x: pt.sigmoid(x) - 1, "stabilises"),
}


@pytest.mark.parametrize("name", DECLINED)
def test_the_cause_of_declining_is_given(name):
    graph, cause = DECLINED[name]
    x = pt.vector(shape=(3,), dtype="float64")
    with pytest.raises(Declined, match=cause):
        on_tape(x, [graph(x)])


def test_a_held_variable_is_not_taken_for_a_constant():
    x, n = pt.vector(shape=(2,), dtype="float64"), pt.lscalar("n")
    for output in (n, n * x):
        with pytest.raises(Declined, match="another step updates"):
            on_tape(x, [output], held={n: np.array(1)})


COMPUTED = {
    "Bernoulli": lambda x: pm.logp(pm.Bernoulli.dist(logit_p=x), [0, 1, 0]),
    "a sigmoid's complement": lambda x: pt.log(1 - pt.sigmoid(x)),
    "log-exp": lambda x: pt.log(pt.exp(x)[::-1]),
    "softplus": lambda x: pt.log1p(pt.exp(x)),
    "log1p": lambda x: 1e18 * pt.log(1 + 1e-18 * x),
    "zero times NaN": lambda x: np.array([0.0, 1, 2]) * pt.log(x),
    "a zeroth power": lambda x: x ** np.array([0.0, 1, 2]),
    "nothing": lambda x: pt.exp(x[:0]).sum() * 2 + (x[:0, None] @ np.ones((1, 2))).sum() + x,
}


@pytest.mark.parametrize("name", COMPUTED)
def test_extreme_values_are_computed(name):
    x = pt.vector(shape=(3,), dtype="float64")
    points = [[40.0, -40, 40], [800, -800, -800], [-1, 2, 3], [0, 1, 1e-300]]
    compare(x, COMPUTED[name](x).sum(), np.array(points))


CONSTANTS = [0, 1, -1, 2, 0.5, 0.1, True, np.int8(100), np.float32(0.1), np.inf, np.nan]
CONSTANTS += [np.array(row) for row in ([0.0, 1, -2], [True, False, True], [1.0, -np.inf, 3])]
UNARY = [
    *(pt.exp, pt.log, pt.log1p, pt.sqrt, pt.sqr, pt.neg, pt.sigmoid, pt.softplus, pt.reciprocal),
    *(pt.sum, pt.all, pt.ones_like),
    lambda a: a.astype("float64"),
    lambda a: a.astype("int8"),
    lambda a: a**3,
    lambda a: a**-1.5,
    lambda a: a ** np.array([0, 0.5, 2]),
    lambda a: a.ravel()[np.array([-1, 0, 0])],
    lambda a: a.ravel()[np.array([1, 2, 3])],
    lambda a: a.ravel()[::-1],
    lambda a: a.ravel()[:0],
    lambda a: a.ravel()[:, None],
    lambda a: pt.atleast_2d(a).sum(axis=-1),
    lambda a: pt.atleast_2d(a).T @ np.array([[1.0, -2, 3]]),
]
BINARY = [
    *(pt.add, pt.sub, pt.mul, pt.true_div, pt.pow, pt.second),
    *(pt.lt, pt.le, pt.gt, pt.ge, pt.eq),
    lambda a, b: (a > 0) & (b < 1),
    lambda a, b: (a > 0) | (b < 1),
    lambda a, b: pt.switch(a > 0.2, a, b),
    lambda a, b: pt.switch(a, b, 1),
    lambda a, b: pt.concatenate([a.ravel(), b.ravel()])[-3:],
    lambda a, b: pt.stack([a.sum(), b.sum(), 1.5]),
    lambda a, b: (a + pt.zeros(3)).ravel()[np.array([2, -1, 0])].inc(b),
    lambda a, b: (a + pt.zeros(3)).ravel()[np.array([2, -1, 0])].set(b),
    lambda a, b: check_parameters(a, b > 0),
]
LEAVES = st.sampled_from([slice(0, 3), slice(3, 6), slice(1, 4), 0, 5])
EXPRESSIONS = st.recursive(
    LEAVES,
    lambda inner: st.one_of(
        st.tuples(st.sampled_from(UNARY), inner),
        st.tuples(st.sampled_from(BINARY), inner, inner),
        st.tuples(st.sampled_from(BINARY), inner, st.sampled_from(CONSTANTS).map(pt.constant)),
        st.tuples(st.sampled_from(BINARY), st.sampled_from(CONSTANTS).map(pt.constant), inner),
    ),
    max_leaves=6,
)


def build(expression, x):
    if isinstance(expression, tuple):
        function, *operands = expression
        return function(*(build(operand, x) for operand in operands))
    return expression if isinstance(expression, pt.TensorVariable) else x[expression]


@settings(max_examples=60)
@given(EXPRESSIONS, st.integers(0, 10**6))
def test_a_random_graph_is_declined_or_right(expression, seed):
    x, rng = pt.vector(shape=(6,), dtype="float64"), np.random.default_rng(seed)
    try:
        values = build(expression, x).ravel()
    except (TypeError, ValueError, IndexError, NotImplementedError):
        reject()  # PyTensor refuses the dtypes or the shapes
    total = (values * (1.0 + pt.arange(values.size))).sum()
    points = [rng.normal(size=6), rng.uniform(0.1, 2, 6)]
    try:
        compare(x, total, points, rewritten=False)
    except Declined:
        pass
    except AssertionError:  # with a NaN on the way, a rewrite may decide the result
        compare(x, total, points)


# Each distribution's parameters from two real numbers, and some values that it can take.
REALS, POSITIVE, SHARES, COUNTS = [-3.0, 0, 50], [1e-9, 1, 50], [1e-9, 0.5, 0.999], [0, 1, 9]
DISTRIBUTIONS = {
    "Normal": (lambda a, b: {"mu": a, "sigma": pt.exp(b)}, REALS),
    "StudentT": (lambda a, b: {"nu": 4, "mu": a, "sigma": pt.exp(b)}, REALS),
    "Cauchy": (lambda a, b: {"alpha": a, "beta": pt.exp(b)}, REALS),
    "Logistic": (lambda a, b: {"mu": a, "s": pt.exp(b)}, REALS),
    "Laplace": (lambda a, b: {"mu": a, "b": pt.exp(b)}, REALS),
    "Gumbel": (lambda a, b: {"mu": a, "beta": pt.exp(b)}, REALS),
    "NormalMixture": (lambda a, b: {"w": [0.3, 0.7], "mu": pt.stack([a, b])}, REALS),
    "HalfNormal": (lambda a, b: {"sigma": a}, POSITIVE),
    "HalfStudentT": (lambda a, b: {"nu": 4, "sigma": pt.exp(b)}, POSITIVE),
    "HalfCauchy": (lambda a, b: {"beta": pt.exp(b)}, POSITIVE),
    "LogNormal": (lambda a, b: {"mu": a, "sigma": pt.exp(b)}, POSITIVE),
    "Exponential": (lambda a, b: {"lam": pt.exp(a)}, POSITIVE),
    "Gamma": (lambda a, b: {"alpha": 2.5, "beta": pt.exp(b)}, POSITIVE),
    "InverseGamma": (lambda a, b: {"alpha": 2.5, "beta": pt.exp(b)}, POSITIVE),
    "Weibull": (lambda a, b: {"alpha": 1.5, "beta": pt.exp(b)}, POSITIVE),
    "Beta": (lambda a, b: {"alpha": 0.5, "beta": 3}, SHARES),
    "Uniform": (lambda a, b: {"lower": 0, "upper": 1}, SHARES),
    "Bernoulli": (lambda a, b: {"logit_p": a}, [0, 1, 0]),
    "Binomial": (lambda a, b: {"n": 9, "logit_p": a}, COUNTS),
    "Geometric": (lambda a, b: {"p": pt.sigmoid(a)}, [1, 2, 9]),
    "Poisson": (lambda a, b: {"mu": pt.exp(a)}, COUNTS),
    "NegativeBinomial": (lambda a, b: {"mu": pt.exp(a), "alpha": 2.0}, COUNTS),
    "ZeroInflatedPoisson": (lambda a, b: {"psi": pt.sigmoid(a), "mu": pt.exp(b)}, COUNTS),
    "Categorical": (lambda a, b: {"logit_p": pt.stack([a, b])}, [0, 1, 0]),
}
QUICK = ("Normal", "HalfStudentT", "LogNormal", "Beta", "Bernoulli")
# PyTensor gives these −∞ once 1 − p rounds to zero. Their exact values, from log p and log(1 − p).
SATURATING = {
    "Binomial": lambda y, log_p, log_q: np.log(comb(9, y)) + y * log_p + (9 - y) * log_q,
    "Geometric": lambda y, log_p, log_q: log_p + (y - 1) * log_q,
}


@pytest.mark.parametrize(
    "name",
    [pytest.param(k, marks=() if k in QUICK else pytest.mark.slow) for k in DISTRIBUTIONS],
)
def test_a_distribution_is_declined_or_right(name):
    """Both of observations and, if it is continuous, of a variable with its usual transform."""
    parameters, observed = DISTRIBUTIONS[name]
    x = pt.vector(shape=(3,), dtype="float64")
    with pm.Model() as model:
        a, b = pm.Flat("a"), pm.Flat("b")
        if getattr(pm, name)("y", **parameters(a, b), observed=observed).dtype == "float64":
            getattr(pm, name)("z", **parameters(a, b))
    values = {value: x[k] for k, value in enumerate(model.value_vars)}
    points = np.array(list(itertools.product([-200, -40, -0.7, 0, 1.3, 40, 200], repeat=3)))
    if name in SATURATING:
        points = points[points[:, 0] < 40]
    try:
        compare(x, graph_replace(model.logp(), values, strict=False), points[::2])
    except Declined as cause:
        assert name not in QUICK, cause


@pytest.mark.parametrize("name", SATURATING)
def test_a_probability_that_rounds_to_one_keeps_its_exact_density(name):
    parameters, observed = DISTRIBUTIONS[name]
    x, y = pt.vector(shape=(1,), dtype="float64"), np.array(observed)
    run = on_tape(x, [pm.logp(getattr(pm, name).dist(**parameters(x[0], None)), y).sum()])
    for a in (40.0, 200.0):
        here, ahead = (SATURATING[name](y, log_expit(k), log_expit(-k)).sum() for k in (a, a + 1))
        np.testing.assert_allclose(np.concatenate(run(np.array([a]))), [here, ahead - here])
