"""A step method from outside the package, which keeps what it learns in `memory`."""

from types import SimpleNamespace

import numpy as np
import pymc as pm
import pytest

import bayesdemog as bd
from bayesdemog.inference.backends import get_backend
from bayesdemog.inference.checkpoint import Checkpoints
from bayesdemog.inference.gibbs_chain import SEGMENT, GibbsSampler, MemoryBlock

TUNE, THIN = SEGMENT + 5, 2


class Counter:
    """Counts its warm-up updates in place, and adds to its memory as it goes."""

    def __init__(self, value):
        self.vars, self.memory = [value], {"tuned": np.zeros(1)}

    def step(self, point):
        self.memory["tuned"] += self.tune
        self.memory["sum"] = self.memory.get("sum", 0) + self.rng.integers(10)
        return point | {"k": np.array(self.memory["sum"])}, [{"tuned": self.memory["tuned"][0]}]


def sampler():
    with pm.Model() as built, get_backend("tape").in_use():
        pm.Normal("x")
        step = Counter(built.rvs_to_values[pm.DiscreteUniform("k", 0, 10**6)])
        settings = SimpleNamespace(seed=1, tune=TUNE, thin=THIN, draws=10, backend="tape")
        points = [{"x": np.array(0.0), "k": np.array(0)}] * 2
        return GibbsSampler(built, [MemoryBlock(step)], step.vars, points, settings)


def test_its_memory_is_checkpointed_and_kept_apart_for_each_chain(tmp_path):
    first, checkpoints = sampler(), Checkpoints(tmp_path, {})
    *_, draws, state = first.advance(0, 0, {})
    checkpoints.save(0, 0, draws, state)
    other_chain = first.advance(1, 1, first.advance(1, 0, {}).state).draws
    unbroken = first.advance(0, 1, state).draws
    resumed = sampler().advance(0, *checkpoints.state(0)).draws
    np.testing.assert_equal(resumed, unbroken)
    for chain in (unbroken, other_chain):
        assert chain["stat/tuned"].tolist() == [TUNE * THIN] * 10
    assert (unbroken["k"] != other_chain["k"]).any()


def test_a_checkpoint_from_before_a_setting_existed_is_refused(tmp_path):
    Checkpoints(tmp_path, {"seed": 1})
    Checkpoints(tmp_path, {"seed": 1, "backend": None})  # as a calibration that names none
    with pytest.raises(bd.InputError, match="of an older version"):
        Checkpoints(tmp_path, {"seed": 1, "backend": "tape"})
