"""The scatter of the true flows and the noise of the reporters: their prior, and their sampling."""

from collections.abc import Mapping
from typing import TYPE_CHECKING

import numpy as np

from bayesdemog._utils.spec import RAW, variable
from bayesdemog.kinds.observation import Parameter, coords_of

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

SCATTER, CLASSES, NOISE = "log_scatter", "class_log_noise", "log_noise"
# The logs of the flows' scatter and of a class's noise are normal, round this, with the next sd.
# A reporter's log noise is normal round its class's, with the last.
USUAL, CLASS_SD, REPORTER_SD = 0.15, 1.0, 0.7
MANY_TWICE = 500  # flows with two reports, which are enough to tell scatter from noise


class WithinClasses(Parameter):
    """Its ``arguments`` are the class of each value, and their sd round their classes' values."""

    def declare(self, entry: str, key: str) -> "TensorVariable":
        import pymc as pm

        means = pm.modelcontext(None)[variable(entry, CLASSES)][self.arguments[0]]
        return Parameter(self.family, (means, self.arguments[1]), self.axes).declare(entry, key)


def parameters(reporters: list[str], classes: list[str], of: np.ndarray) -> dict[str, Parameter]:
    """``of`` has the class of each reporter."""
    return {
        SCATTER: Parameter("Normal", (np.log(USUAL), CLASS_SD), {}),
        CLASSES: Parameter("Normal", (np.log(USUAL), CLASS_SD), {"class": classes}),
        NOISE: WithinClasses("Normal", (of, REPORTER_SD), {"noise_of": reporters}),
    }


def draw_prior(of: np.ndarray, rng: np.random.Generator) -> dict[str, np.ndarray]:
    logs = rng.normal(np.log(USUAL), CLASS_SD, of.max() + 2)
    return {
        SCATTER: np.array(logs[-1]),
        CLASSES: logs[:-1],
        NOISE: rng.normal(logs[of], REPORTER_SD),
    }


def in_layers(
    entry: str, unknowns: Mapping[str, Parameter], sent: np.ndarray
) -> dict[str, "TensorVariable"]:
    """Declare them as they are, for the Laplace approximation to give each a marginal.

    That needs ``MANY_TWICE``. A cell has a scatter, and a noise on each side, so the layers are
    three. ``sent`` says which reporters are senders.
    """
    logs = {key: parameter.declare(entry, key) for key, parameter in unknowns.items()}
    logs[SCATTER].tag.dispersion, logs[NOISE].tag.dispersion = 1, 2 + sent
    return logs


def as_total(
    entry: str, unknowns: Mapping[str, Parameter], flows: int
) -> "tuple[dict[str, TensorVariable], dict[str, np.ndarray]]":
    """Declare the same prior in another form, with its start, for so many reported ``flows``.

    A flow that is reported once shows only the sum of the two variances, which leaves their logs on
    a bent ridge. So the sampler moves the log of that sum's root, for a typical reporter, and the
    logs of the others over the scatter. That shear has a Jacobian of one.
    """
    import pymc as pm
    import pytensor.tensor as pt

    from bayesdemog._kernels.variables import labelled_dims

    of, count = np.asarray(unknowns[NOISE].arguments[0]), len(unknowns[CLASSES].axes["class"])
    total = pm.Flat(variable(entry, "total", RAW))
    ratios = pm.Flat(variable(entry, "ratios", RAW), shape=count + len(of))
    total.tag.dispersion, total.tag.most_freedom = 1, flows / 2
    scatter = total - pt.softplus(2 * ratios[count:].sum() / len(of)) / 2
    logs = {SCATTER: scatter, CLASSES: scatter + ratios[:count], NOISE: scatter + ratios[count:]}
    squares = sum(((logs[key] - np.log(USUAL)) ** 2).sum() for key in (SCATTER, CLASSES))
    within = ((logs[NOISE] - logs[CLASSES][of]) ** 2).sum()
    pm.Potential(variable(entry, "prior"), -(squares / CLASS_SD**2 + within / REPORTER_SD**2) / 2)
    for key, value in logs.items():
        dims = labelled_dims(coords_of(entry, unknowns[key].axes)) or None
        pm.Deterministic(variable(entry, key), value, dims=dims)
    return logs, {total.name: np.log(USUAL * 2**0.5), ratios.name: np.zeros(count + len(of))}
