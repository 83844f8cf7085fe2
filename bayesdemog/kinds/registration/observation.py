"""A register's flows as a random variable, over (group, flow)."""

from collections.abc import Mapping
from dataclasses import replace
from typing import TYPE_CHECKING, Any, Self

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.observation import Observation, Parameter, squeezed
from bayesdemog.kinds.population import NO_SCORES
from bayesdemog.kinds.registration.simulate import shown_counts

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

    from bayesdemog.kinds.registration.data import BoundRegister


class RegisteredFlows(Observation):
    """A censored count is the middle of its range, and one that is not reported is NaN."""

    family = "Registration"

    def __init__(self, bound: "BoundRegister") -> None:
        self.bound, register = bound, bound.register
        counts = register.censoring.shown if register.censoring else register.counts
        self.values, self.axes = squeezed(
            np.where(register.reported, counts[:, register.modelled], np.nan),
            {
                "group": register.names(),
                "flow": [register.flows[k].label for k in register.modelled],
            },
        )
        if bound.dispersions:
            # The terms give this one its prior, and may share it with other entries.
            sds = {"sd": np.arange(bound.dispersions.size)}
            self.parameters = {"dispersion": Parameter("", (), sds)}
        self._take_memory(bound.memory)

    def declare(
        self, name: str, rates: "TensorVariable", given: Mapping[str, Any]
    ) -> "TensorVariable":
        sds = {key: self.bound.dispersions.declare() for key in {"dispersion"} & {*self.parameters}}
        return super().declare(name, rates, {**sds, **given})

    def logp(self, rates: "TensorVariable", **parameters: Any) -> "TensorVariable":
        import pytensor.tensor as pt

        rates = self.bound.counted(rates, parameters.get("memory", NO_SCORES), pt)
        if self.bound.register.followed:
            return self.bound.likelihood.pointwise(self.bound.rates(rates, pt), pt)
        return self.bound.events.by_group(rates, parameters.get("dispersion", np.zeros(1)))

    def draw(self, rng: np.random.Generator, rates: np.ndarray, **parameters: Any) -> np.ndarray:
        register, sds = self.bound.register, parameters.get("dispersion", np.zeros(1))
        rates = self.bound.counted(rates, parameters.get("memory", NO_SCORES))
        own = self.bound.drawn_rates(rates, sds, rng)
        return shown_counts(register, own, rng)[:, register.modelled]

    def with_values(self, values: np.ndarray) -> Self:
        register = self.bound.register
        if register.censoring is not None:
            self.refuse_other_values("some counts are censored, rounded or missing")
        counts = register.counts.copy()
        counts[:, register.modelled] = np.where(register.exists, values.reshape(len(counts), -1), 0)
        register = replace(register, counts=counts)
        if register.followed and not register.possible.all():
            where = register.within(int(register.possible.argmin()))
            raise InputError(f"The opening stocks{where} cannot have made these moves.")
        return type(self)(replace(self.bound, register=register))
