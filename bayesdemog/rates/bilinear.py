"""A ``LeeCarter`` term, whose effects are a(x) + b(x)·k(t).

Its three *factors* are walks with variables of their own: the level a and the pattern b over age,
and the index k over time. The pattern's mean is held at one and the index's at zero, which fixes
the scale and the sign of each.
"""

from collections.abc import Mapping
from dataclasses import dataclass, field, fields
from functools import cached_property
from typing import Any

import numpy as np
from scipy import sparse

from bayesdemog._utils.spec import variable
from bayesdemog.rates.layout import INDEX, LEVEL, PATTERN, FactorLayout, Layout
from bayesdemog.rates.subspaces import Effect
from bayesdemog.rates.terms import LeeCarter, Walk


def factor_layouts(layout: Layout) -> list[Layout]:
    """Those of a term's factors. A term that is linear is its own."""
    term = layout.term
    if not isinstance(term, LeeCarter):
        return [layout]
    shared: dict[str, Any] = {k: getattr(term, k) for k in ("by", "per", "on", "where", "source")}
    walks = {
        LEVEL: Walk("age", **shared),
        PATTERN: Walk(
            "age", scale=term.pattern_scale or len(layout.levels["age"]) ** -0.5, **shared
        ),
        INDEX: Walk(
            "time",
            drift=True,
            scale=term.scale,
            drift_scale=term.drift_scale,
            prior=term.prior,
            **shared,
        ),
    }
    same = {each.name: getattr(layout, each.name) for each in fields(Layout)}
    factors: list[Layout] = []
    for role, walk in walks.items():
        levels = {dim: layout.levels[dim] for dim in walk._dims}
        same |= {"name": variable(layout.name, role), "term": walk, "levels": levels}
        factors.append(FactorLayout(**same, role=role))
    return factors


@dataclass(frozen=True, eq=False)
class Bilinear(Effect):
    """Its ``subspaces`` are those of its factors, which have no level if other terms give it."""

    by_role: Mapping[str, Effect] = field(default_factory=dict)

    @classmethod
    def of(cls, layout: Layout, factors: list[Effect]) -> "Bilinear":
        by_role = {factor.layout.role: factor for factor in factors}
        mean = by_role[LEVEL].mean.reshape(len(layout.copies), -1, 1) + np.zeros(layout.flat_shape)
        subspaces = tuple(subspace for factor in factors for subspace in factor.subspaces)
        return cls(
            layout, mean, subspaces, by_role={k: v for k, v in by_role.items() if v.subspaces}
        )

    @property
    def factors(self) -> tuple[Effect, ...]:
        return tuple(self.by_role.values())

    @cached_property
    def hyperparameters(self) -> dict[str, bool]:
        return {}

    def combined(self, values: Mapping[str, Any]) -> Any:
        own = {role: values[factor.layout.name] for role, factor in self.by_role.items()}
        product = own[PATTERN][..., None] * own[INDEX][..., None, :]
        return product + own[LEVEL][..., None] if LEVEL in own else product

    def spread_out(self, role: str, values: np.ndarray) -> np.ndarray:
        """From a value for each of a factor's effects, one for each of the term's, flattened."""
        values = values.reshape(self.by_role[role].layout.shape)
        return np.broadcast_to(
            np.expand_dims(values, -2 if role == INDEX else -1), self.layout.shape
        ).ravel()

    def slopes(self, values: Mapping[str, np.ndarray]) -> list[sparse.csr_array]:
        rows, slopes = np.arange(self.layout.size), {LEVEL: np.ones(self.layout.size)}
        for role, other in ((PATTERN, INDEX), (INDEX, PATTERN)):
            slopes[role] = self.spread_out(other, values[self.by_role[other].layout.name])
        return [
            sparse.csr_array(
                (slopes[role], (rows, self.spread_out(role, np.arange(factor.layout.size))))
            )
            for role, factor in self.by_role.items()
        ]
