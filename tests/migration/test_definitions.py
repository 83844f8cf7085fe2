"""The shipped population, whose migration is counted in four ways."""

import numpy as np
import pandas as pd
import pytest

from benchmarks.migration.definitions import WORLD, one_population
from tests.support import ROOT


@pytest.mark.statistical
def test_classes_reconcile_the_definitions_and_a_plain_chain_is_flagged():
    found = one_population(1)
    assert found["classes: agree"] and found["classes: fit"] and found["classes: converged"]
    assert found["classes: truths covered"] > 0.8
    assert found["classes: last moves covered"] > 0.9 and found["classes: their p"] > 0.01
    assert not found["plain: agree"] and not found["plain: fit"]
    assert found["plain: last moves covered"] < 0.7 and found["plain: their p"] < 0.01


def test_the_shipped_tables_are_the_simulator_s():
    for name, table in WORLD["observe"](np.random.default_rng(1)).items():
        shipped = pd.read_csv(ROOT / f"models/migration-definitions/{name}.csv")
        np.testing.assert_allclose(shipped["count"], table["count"])
