"""Bases that are never written out, against the matrices that they stand for."""

from functools import reduce

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from scipy.linalg import orth

import bayesdemog as bd
from bayesdemog.rates import kronecker
from bayesdemog.rates.kronecker import Complement, along_axes, along_axis
from tests.support import crossed


@given(st.integers(1, 9), st.integers(0, 3), st.integers(0, 4), st.integers(0, 99))
def test_a_complement_is_an_orthonormal_basis_of_what_is_left(width, absent, count, seed):
    rng, levels = np.random.default_rng(seed), width + absent + count
    kept = np.sort(rng.permutation(levels)[: width + count])
    removed = np.linalg.qr(rng.normal(size=(len(kept), count)))[0]
    complement = Complement(levels, kept, removed)
    matrix, projector = along_axis(complement, np.eye(width)).T, np.zeros((levels, levels))
    projector[np.ix_(kept, kept)] = np.eye(len(kept)) - removed @ removed.T
    np.testing.assert_allclose(matrix @ matrix.T, projector, atol=1e-12)

    bases = [rng.normal(size=(3, 2)), complement, None]
    whole = reduce(np.kron, [bases[0], matrix, np.eye(2)])
    for power in (1, 2):
        for transpose, wanted in ((False, whole.T**power), (True, whole**power)):
            found = along_axes(bases, (3, levels, 2), np.eye(len(wanted)), transpose, power)
            np.testing.assert_allclose(found, wanted, atol=1e-12)


STATES = bd.States(list("abcd"), exits=["dead"])
CELLS = crossed(sex=["f", "m"], region=list("xyz"))
ON = [None, "dead", "a", ["a", "b"], {"origin": "c"}]
TERMS = st.builds(
    bd.Fixed,
    by=st.sampled_from([(), "sex", ["sex", "region"]]),
    per=st.sampled_from(["move", "origin", "destination", "all"]),
    on=st.sampled_from(ON),
)


@pytest.mark.parametrize("many", [0, kronecker.MANY_LEVELS])
@given(terms=st.lists(TERMS, min_size=1, max_size=4))
def test_constraints_keep_the_span_of_the_terms_and_repeat_none_of_it(terms, many):
    flows = CELLS.merge(pd.DataFrame(STATES.pairs, columns=["origin", "destination"]), "cross")
    people = CELLS.merge(pd.DataFrame({"state": STATES.names}), "cross")
    data = bd.Registration(flows=flows.assign(count=1), exposure=people.assign(count=9))
    rates = bd.Rates(STATES, {f"term{k}": term for k, term in enumerate(terms)})
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(kronecker, "MANY_LEVELS", many)
        try:
            design = bd.Model(rates, {"moves": data})._bound.design
        except bd.InputError as error:
            assert "adds nothing" in str(error)
            return
    cells, effects = design.cells["moves"], design.effects.values()
    free = [effect.layout.matrix(cells.frame, cells.flow).toarray() for effect in effects]
    constrained = np.hstack(
        [
            selection @ subspace.matrix()
            for selection, effect in zip(free, effects, strict=True)
            for subspace in effect.subspaces
        ]
    )
    rank = orth(np.hstack(free)).shape[1]
    assert constrained.shape[1] == np.linalg.matrix_rank(constrained) == rank
