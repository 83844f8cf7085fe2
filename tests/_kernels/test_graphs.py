"""Graphs that are run with nothing compiled."""

import numpy as np
import pymc as pm
import pytensor.tensor as pt
import pytest

from bayesdemog._kernels.graphs import INTERPRETED


def test_a_sum_of_more_terms_than_numpy_takes_at_once():
    terms, values = pt.dscalars(70), np.linspace(0, 1, 70)
    function = pm.compile(terms, pt.add(*terms) + pt.mul(*(1 + x for x in terms)), **INTERPRETED)
    assert function(*values) == pytest.approx(values.sum() + (1 + values).prod())
