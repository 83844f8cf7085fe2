"""The user is told when the normal likelihood of stocks is not good enough."""

import numpy as np
import pytest

from benchmarks.validation.limits import simulate


@pytest.mark.parametrize(
    ("case", "words"),
    [
        (("deaths", 1000, 1.0, 0.02), None),
        (("deaths", 1000, 1.0, 0.25), "for a normal likelihood"),
        (("total given", 2 * 10**8, 0.5, 0.0), None),
        (("births", 20, 0.5, 0.0), None),
        (("births", 20, 3.0, 0.0), "overstates their variance"),
    ],
)
def test_a_limit_is_reported_only_past_it(case, words):
    model = simulate(*case, np.full(25, np.log(case[2])), np.random.default_rng(0))
    found = model.fit(method="laplace", seed=1, chains=1, draws=200, progress=False).diagnose()
    texts = [
        finding.text for finding in found.findings if finding.topic == "fit" and not finding.ok
    ]
    assert [words in text for text in texts] == [True] * bool(words)
