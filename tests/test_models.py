"""Each shipped model.py has the log density of its recipe.

The two write the same prior in different coefficients. So at a point of the one, we solve for the
point of the other that gives the same rates, and take both densities as densities of those rates.
"""

import runpy

import numpy as np
import pytensor.tensor as pt
import pytest

import bayesdemog as bd
from bayesdemog._utils import compat
from tests.support import ROOT

MODELS = sorted(file.parent for file in (ROOT / "models").glob("*/model.py"))


class Side:
    """A PyMC model, as functions of the coefficients that the other side does not share."""

    def __init__(self, model, quantities):
        self.model, self.quantities, self.point = model, quantities, model.initial_point()

    def compile(self, shared):
        model, options = self.model, {"mode": "FAST_COMPILE", "on_unused_input": "ignore"}
        self.own = [name for name in self.point if name not in shared]
        joined = pt.concatenate([quantity.ravel() for quantity in self.quantities])
        (joined,) = model.replace_rvs_by_values([joined])
        self._rates = model.compile_fn(joined, inputs=model.value_vars, **options)
        self._density = model.compile_fn(model.logp(sum=False), inputs=model.value_vars, **options)
        return np.concatenate([self.point[name].ravel() for name in self.own])

    def at(self, x):
        ends = np.cumsum([self.point[name].size for name in self.own])[:-1]
        parts = zip(self.own, np.split(x, ends), strict=True)
        return self.point | {name: values.reshape(self.point[name].shape) for name, values in parts}

    def rates(self, x):
        return self._rates(self.at(x))

    def slopes(self, x, step=1e-4):
        ahead, behind = (
            [self.rates(x + shift) for shift in s * np.eye(len(x))] for s in (step, -step)
        )
        return (np.array(ahead) - behind).T / (2 * step)

    def density(self, x, slopes):
        volume = np.log(np.abs(np.diag(np.linalg.qr(slopes, "r")))).sum()
        return sum(term.sum() for term in self._density(self.at(x))) - volume


def sides(folder, monkeypatch):
    """The recipe and the script, with the log rates and net flows that each entry is given."""
    by_hand = folder / "by-hand.toml"  # beside a recipe whose terms are chosen automatically
    recipe, seen = bd.read_recipe(by_hand if by_hand.exists() else folder), {}
    design = recipe._bound.design
    for cls in {type(entry) for entry in recipe.data.values()}:

        def declare(self, name, rates, parameters, original=cls._declare):
            cells = design.cells[name]
            net = np.bincount(cells.slot, design.is_net(cells.flow)) > 0
            seen[name] = pt.concatenate([pt.log(rates[~net]), rates[net]])
            return original(self, name, rates, parameters)

        monkeypatch.setattr(cls, "_declare", declare)
    for make in (recipe.to_pymc, runpy.run_path(folder / "model.py")["build"]):
        model = make()
        assert not model.potentials
        yield Side(model, [seen.pop(name) for name in recipe.data])


@pytest.mark.parametrize(
    "folder",
    [pytest.param(k, id=k.name, marks=[pytest.mark.slow] * (k.name == "denmark")) for k in MODELS],
)
@pytest.mark.extended
def test_the_plain_pymc_model_has_the_recipes_density(folder, monkeypatch):
    with compat.quiet_compiler():
        (ours, plain), rng = sides(folder, monkeypatch), np.random.default_rng(1)
        shared = set(ours.point) & set(plain.point)
        start, y = (side.compile(shared) for side in (ours, plain))
    assert len(start) == len(y)
    first, differences = dict(ours.point), []
    for _ in range(3):
        for name in shared:
            value = first[name]
            noise = rng.normal(0, 0.3, value.shape) if value.dtype.kind == "f" else 0
            ours.point[name] = (value + noise).astype(value.dtype)
            plain.point[name] = ours.point[name].reshape(plain.point[name].shape)
        x = start + rng.normal(0, 1, len(start))
        for _ in range(8):
            slopes = plain.slopes(y)
            y = y + np.linalg.lstsq(slopes, ours.rates(x) - plain.rates(y))[0]
            if np.allclose(plain.rates(y), ours.rates(x), rtol=0, atol=1e-8):
                break
        np.testing.assert_allclose(plain.rates(y), ours.rates(x), rtol=0, atol=1e-6)
        differences.append(ours.density(x, ours.slopes(x)) - plain.density(y, slopes))
    assert np.abs(differences).max() < 5e-4
