"""The chord plot."""

from itertools import permutations

import matplotlib.pyplot as plt
import numpy as np
import pandas as pd
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from matplotlib.figure import Figure
from matplotlib.patches import PathPatch, Wedge

import bayesdemog as bd


def flows_of(size, seed=1):
    rng, names = np.random.default_rng(seed), [f"region {k}" for k in range(size)]
    sizes = dict(zip(names, rng.lognormal(4, 1.5, size), strict=True))
    table = pd.DataFrame(permutations(names, 2), columns=["origin", "destination"])
    return table.assign(count=table.map(sizes.get).prod(axis=1) * rng.lognormal(0, 1, len(table)))


@settings(max_examples=8)
@given(st.integers(2, 27), st.integers(0, 100))
def test_arcs_and_ribbons_are_in_proportion_and_names_keep_apart(size, seed):
    flows = flows_of(size, seed)
    axes = bd.plots.chord(flows, ax=Figure())
    arcs = np.radians([k.theta2 - k.theta1 for k in axes.patches if isinstance(k, Wedge)])
    totals = sum(flows.groupby(end)["count"].sum() for end in ("origin", "destination"))
    totals = totals[[label.get_text() for label in axes.texts]].to_numpy()
    np.testing.assert_allclose(arcs / totals, arcs.sum() / totals.sum())
    bases = [k.get_path().vertices[[0, 11]] @ [1j, 1] for k in axes.patches if type(k) is PathPatch]
    widths = np.angle([end / start for start, end in bases])
    np.testing.assert_allclose(widths, np.sort(flows["count"]) * arcs[0] / totals[0], atol=1e-9)
    places = np.unwrap([np.arctan2(*label.get_position()) % (2 * np.pi) for label in axes.texts])
    assert abs(np.diff(places)).min() > 0.06


def test_the_note_gives_the_scale_and_stayers_are_left_out():
    flows = pd.DataFrame(
        {"origin": list("aab"), "destination": list("aba"), "count": [9e6, 1200, 50]}
    )
    figure = bd.plots.chord(flows, most=1).figure
    assert figure.get_supxlabel().startswith("The widest ribbon is a → b: 1,200 people. The 1 in")
    plt.close(figure)


@pytest.mark.parametrize(
    "table, words",
    [
        (flows_of(3).assign(count=-1), "negative"),
        (flows_of(61), "matrix"),
        (flows_of(2).merge(pd.DataFrame({"time": range(7)}), "cross"), 'Choose by "time"'),
        (flows_of(2).drop(columns="origin"), '"origin" and "destination"'),
    ],
)
def test_what_cannot_be_drawn_is_refused(table, words):
    with pytest.raises(bd.InputError, match=words):
        bd.plots.chord(table, ax=Figure())
