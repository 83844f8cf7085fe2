"""Binding makes new objects, and nothing that follows changes them."""

import dataclasses
from functools import cached_property

import numpy as np
import pandas as pd
import pytest

import bayesdemog as bd
from bayesdemog.entries import bind_entries
from tests.fixtures import make

KINDS = make.registration, make.last_move, make.stocks, make.histories, make.durations
each_kind = pytest.mark.parametrize("parts", [*KINDS, make.account, make.censored])


def state(value, inside=()):
    """All that an object holds, as plain data, apart from what it works out once and keeps."""
    if id(value) in inside:
        return "itself"
    inside = (*inside, id(value))
    if isinstance(value, pd.DataFrame):
        return value.to_csv()
    if isinstance(value, np.ndarray):
        return repr(value.tolist())
    if isinstance(value, dict):
        return {key: state(child, inside) for key, child in value.items()}
    if isinstance(value, list | tuple):
        return [state(child, inside) for child in value]
    if type(value).__module__.startswith("bayesdemog"):
        return {
            name: state(child, inside)
            for name, child in vars(value).items()
            if not isinstance(getattr(type(value), name, None), cached_property)
            if name != "_cache"
        }
    return value if isinstance(value, str | int | None) else repr(value)


@each_kind
def test_making_and_using_a_model_changes_neither_its_parts_nor_the_bound_model(parts):
    rates, data = parts()
    specified = state([rates, data])
    model = bd.Model(rates, {"data": data})
    bound = state(model._bound)
    model.to_pymc()
    model.fit(seed=1, draws=2, prior_only=True).rates()
    assert state([rates, data]) == specified
    assert state(model._bound) == bound
    with pytest.raises(dataclasses.FrozenInstanceError):
        model._bound.entries = {}


@each_kind
def test_binding_leaves_a_validated_entry_as_it_was(parts):
    rates, data = parts()
    entry = bd.Model(rates, {"data": data}).data["data"].validate(rates.states)
    before = state(entry)
    bound, _ = bind_entries(rates, {"data": entry})
    assert bound["data"] is not entry
    assert state(entry) == before


def test_a_models_entries_can_serve_another_model_with_other_breaks():
    rates, data = make.histories()
    first = bd.Model(rates, {"visits": data})
    before = state(first._bound)
    by_time = bd.Rates(rates.states, {"period": bd.Fixed(by="time")}, times=[0, 2, 4])
    second = bd.Model(by_time, first.data)
    assert state(first._bound) == before != state(second._bound)
