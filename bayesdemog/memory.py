"""A model's memory: its stays that age, and its classes or frailty, with their unknowns.

``ctmc.hidden`` has the chain. This module names the *scores* that set it, gives each a normal
prior, and turns draws of them into the shapes, sds, shares and multipliers that users read.
"""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import product
from typing import TYPE_CHECKING, NamedTuple

import numpy as np
import pandas as pd
import xarray as xr

from bayesdemog._utils.spec import SCORE, SEPARATOR, variable
from bayesdemog.ctmc import hidden
from bayesdemog.ctmc.mixing import ordered_classes
from bayesdemog.ctmc.phases import WIDEST
from bayesdemog.errors import InputError, about, listing
from bayesdemog.rates.rates import Rates
from bayesdemog.rates.terms import Classes, Frailty, Mixture
from bayesdemog.rates.terms.mixtures import POINTS, RESULT_POINTS
from bayesdemog.states import Flow, Stay, flows_of, stays_of

if TYPE_CHECKING:
    from pytensor.tensor import TensorVariable

STAYS = "stays"  # starts the names of the shapes' variables
# The prior sds of the scores. That of a Weibull's puts 95% of its shapes between 0.48 and 2.1.
SHAPE_SD, FRAILTY_SD, ODDS_SD, ORDERED_SD, RATIO_SD = 0.7, 0.7, 1.2, 0.6, 1.0
USUAL_FRAILTY = 0.5
# A score is unidentified if its posterior sd is above this share of its prior's, and it has not
# moved by this many of the prior's sds.
UNINFORMED, MOVED = 0.75, 1.0
CONFOUNDED = 0.85  # the correlation between two causes of change that the data cannot tell apart
AT_LIMIT = 1.5  # a shape's score beyond which it is within a tenth of its range's end
WHOSE = "for a person whose multiplier is 1", "over a whole stay"


class Scores(NamedTuple):
    """Those of the stays, or of a term. Each array is over them."""

    owner: str
    labels: list[str]
    mean: np.ndarray
    sd: np.ndarray  # zero for one that is known to be its mean

    @property
    def name(self) -> str:
        return variable(self.owner, SCORE)

    @property
    def coords(self) -> dict[str, np.ndarray]:
        return {variable(self.owner, "of"): np.array(self.labels)}

    def learnt(self) -> "Scores":
        free = self.sd > 0
        return Scores(
            self.owner, np.array(self.labels)[free].tolist(), self.mean[free], self.sd[free]
        )


@dataclass(frozen=True, eq=False)
class Memory:
    """It is false if the model has none."""

    stays: Mapping[str, Stay] = field(default_factory=dict)  # by state, in their order
    name: str = ""  # of the term
    term: Mixture | None = None
    copies: Mapping[tuple[str, str], str] = field(default_factory=dict)  # of the term's moves
    copy_names: tuple[str, ...] = ()
    since: float | None = None  # the age from which the people behind counts have been selected

    def __bool__(self) -> bool:
        return bool(self.stays or self.term)

    @property
    def classes(self) -> int:
        """How many chains there are."""
        if isinstance(self.term, Frailty):
            return self.term.points or POINTS
        return self.term.n if isinstance(self.term, Classes) else 1

    def selected_since(self, age: float) -> "Memory":
        return replace(self, since=age)

    def merged(self, label: Mapping[str, str], pairs: Sequence[tuple[str, str]]) -> "Memory":
        """As a data entry sees it, which has a ``label`` for each end of the model's ``pairs``."""
        copies: dict[tuple[str, str], str | None] = {}
        for origin, destination in pairs:
            coarse, copy = (
                (label[origin], label[destination]),
                self.copies.get((origin, destination)),
            )
            if coarse[0] != coarse[1] and copies.setdefault(coarse, copy) != copy:
                raise InputError(
                    f'merged: "{self.name}" multiplies the parts of {" → ".join(coarse)} '
                    "differently, so their sum has no one multiplier. Let them share one."
                )
        return replace(self, copies={pair: copy for pair, copy in copies.items() if copy})

    def _all_scores(self) -> Iterator[Scores]:
        if self.stays:
            shapes = np.array([stay.shape or 1 for stay in self.stays.values()])
            sd = np.array([0 if stay.shape else SHAPE_SD for stay in self.stays.values()])
            labels = [f'the shape of the stay in "{state}"' for state in self.stays]
            yield Scores(STAYS, labels, np.arctanh(np.log(shapes) / self._widest), sd)
        if isinstance(term := self.term, Frailty):
            mean = np.log([term.sd or term.scale or USUAL_FRAILTY])
            sd = np.array([0 if term.sd else FRAILTY_SD])
            yield Scores(self.name, [f'the sd of "{self.name}"'], mean, sd)
        elif isinstance(term, Classes):
            copies = self.copy_names
            runs = ["share", *(f"multiplier{f' for {k}' * (len(copies) > 1)}" for k in copies)]
            labels = [
                f'the {run} of class {k} in "{self.name}"'
                for run in runs
                for k in range(2, term.n + 1)
            ]
            sd = np.repeat([ODDS_SD, ORDERED_SD, *[RATIO_SD] * (len(copies) - 1)], term.n - 1)
            mean = np.zeros(len(sd))
            if term.stayers:
                mean[term.n - 1 :: term.n - 1], sd[term.n - 1 :: term.n - 1] = np.inf, 0
            yield Scores(self.name, labels, mean, sd)

    @property
    def _widest(self) -> np.ndarray:
        """The log of each stay's largest shape."""
        return np.log([WIDEST[stay.family] for stay in self.stays.values()])

    @property
    def scores(self) -> list[Scores]:
        """Those that are learnt, in the order in which the kernels take them."""
        return [scores.learnt() for scores in self._all_scores() if scores.sd.any()]

    @property
    def prior(self) -> Scores:
        """All of those as one."""
        parts = [Scores("", [], np.empty(0), np.empty(0)), *self.scores]
        labels = [label for scores in parts for label in scores.labels]
        return Scores("", labels, *(np.concatenate([part[k] for part in parts]) for k in (2, 3)))

    def for_results(self) -> "Memory":
        """With the finer quadrature, unless the user chose the points."""
        if isinstance(term := self.term, Frailty) and not term.points:
            return replace(
                self, term=Frailty(on=term.on, scale=term.scale, sd=term.sd, points=RESULT_POINTS)
            )
        return self

    def chain(self, order: Sequence[str], pairs: Sequence[tuple[str, str]]) -> hidden.HiddenChain:
        """The hidden chain for some of the model's moves, among all its living states."""
        place, copies = {name: k for k, name in enumerate(order)}, self.copy_names
        origin, destination = np.array([[place[name] for name in pair] for pair in pairs]).T
        stays, names = self.stays, list(WIDEST)
        known = [np.where(each.sd > 0, np.nan, each.mean) for each in self._all_scores()]
        return hidden.lay_out(
            origin,
            destination,
            np.array([names.index(stays[name].family) if name in stays else -1 for name in order]),
            np.array([copies.index(self.copies[k]) if k in self.copies else -1 for k in pairs]),
            self.classes,
            isinstance(self.term, Frailty),
            np.concatenate([[], *known]),
        )

    def values(self, draws: xr.Dataset) -> np.ndarray:
        """The learnt scores, over (chain, draw, score)."""
        none = np.empty((draws.sizes["chain"], draws.sizes["draw"], 0))
        arrays = (draws[each.name].transpose("chain", "draw", ...).values for each in self.scores)
        return np.concatenate([none, *arrays], axis=-1)

    def labelled(self, values: np.ndarray) -> xr.Dataset:
        """The inverse of :meth:`values`, with the variables that follow from the scores."""
        draws, start = xr.Dataset(), 0
        for scores in self.scores:
            own, start = values[..., start:][..., : len(scores.sd)], start + len(scores.sd)
            draws[scores.name] = _over(own, scores.coords)
        return draws.assign(self.derived(draws))

    def draw_prior(self, rng: np.random.Generator, lead: tuple[int, int]) -> xr.Dataset:
        """Independent draws, named as in a posterior."""
        _, _, mean, sd = self.prior
        return self.labelled(rng.normal(mean, sd, (*lead, len(sd))))

    def derived(self, draws: xr.Dataset) -> dict[str, xr.DataArray]:
        """The shapes, and the frailty's sd or the classes' shares and multipliers."""
        found, learnt = {}, np.array([not stay.shape for stay in self.stays.values()], dtype=bool)
        for scores in self.scores:
            values, name = draws[scores.name].transpose("chain", "draw", ...).values, scores.owner
            if name == STAYS:
                shapes = np.exp(self._widest[learnt] * np.tanh(values))
                states = np.array(list(self.stays))[learnt]
                found[variable(name, "shape")] = _over(shapes, {variable(name, "state"): states})
            elif isinstance(self.term, Frailty):
                found[variable(name, "sd")] = _over(np.exp(values[..., 0]), {})
            elif self.term:
                *_, every = self._all_scores()
                rows = np.tile(every.mean, (values.shape[0] * values.shape[1], 1))
                rows[:, every.sd > 0] = values.reshape(len(rows), -1)
                each = [ordered_classes(np.array(row), self.classes) for row in rows]
                shares, multipliers = (
                    np.reshape(part, (*values.shape[:2], *part[0].shape))
                    for part in zip(*each, strict=True)
                )
                classes = {variable(name, "class"): np.arange(1, self.classes + 1).astype(str)}
                copies = {variable(name, self.term.per): np.array(self.copy_names)}
                found[variable(name, "share")] = _over(shares, classes)
                found[variable(name, "multiplier")] = _over(multipliers, classes | copies)
        return found

    def _read(self, values: np.ndarray) -> dict[str, xr.DataArray]:
        return self.derived(self.labelled(values))

    def rows(self) -> pd.DataFrame:
        """The labels of the table "memory"."""
        rows = [
            (*name.split(SEPARATOR), ", ".join(labels))
            for name, array in self._read(self.prior.mean[None, None]).items()
            for labels in product(*(array[dim].values for dim in array.dims[2:]))
        ]
        return pd.DataFrame(rows, columns=["term", "parameter", "of"])

    def shown(self, extras: np.ndarray) -> np.ndarray:
        """Its values, from an array over (chain, draw, ...) that ends in the learnt scores."""
        arrays = self._read(self.scores_in(extras)).values()
        return np.concatenate([x.values.reshape(*x.shape[:2], -1) for x in arrays], axis=-1)

    def scores_in(self, extras: np.ndarray) -> np.ndarray:
        """The learnt scores, which end the last axis."""
        return extras[..., extras.shape[-1] - len(self.prior.labels) :]

    def unidentified(self, scores: np.ndarray, rivals: Mapping[str, np.ndarray] = {}) -> list[str]:
        """Sentences on draws over (draw, score). ``rivals`` are those of another cause of moves."""
        prior, found = self.prior, []
        near = np.abs(scores.mean(axis=0) - prior.mean) < MOVED * prior.sd
        if (vague := near & (scores.std(axis=0) > UNINFORMED * prior.sd)).any():
            found.append(
                f"The data cannot identify {', or '.join(np.array(prior.labels)[vague])}: the "
                "posterior is much like the prior. To learn it takes several moves for each "
                "person, many stays that are seen from near their start, or counts over different "
                "spans. Leave it out, or give it a value."
            )
        # Mistakes, stays and mixtures all give many changes in short gaps.
        sizes, names = [len(each.labels) for each in self.scores], [*rivals, *prior.labels]
        cause = np.repeat(np.arange(len(sizes) + 1), [len(rivals), *sizes])
        with np.errstate(all="ignore"):
            correlation = np.atleast_2d(np.corrcoef([*rivals.values(), *scores.T]))
        correlation = np.nan_to_num(np.abs(correlation)) * (cause[:, None] < cause)
        if correlation.max() > CONFOUNDED:
            one, other = np.unravel_index(correlation.argmax(), correlation.shape)
            found.append(
                f"The data cannot tell {names[one]} from {names[other]}: their correlation is "
                f"{correlation.max():.2f}. Keep one, or give the other a known value."
            )
        return found

    def near_limits(self, scores: np.ndarray) -> str | None:
        """A sentence on one estimate of the scores, if a shape is near the end of its range."""
        learnt = {state: stay for state, stay in self.stays.items() if not stay.shape}
        limits = {
            state: WIDEST[stay.family] ** np.sign(score)
            for (state, stay), score in zip(learnt.items(), scores, strict=False)
            if abs(score) > AT_LIMIT
        }
        if not limits:
            return None
        return (
            f"The shape of the stay in {listing(limits)} is near the limit of what the phases can "
            f"give ({', '.join(f'{limit:.2g}' for limit in limits.values())}), and may lie beyond "
            "it. Try the other family, or divide the state."
        )

    def vector(self) -> "TensorVariable | np.ndarray":
        """The variables of :meth:`declare` as one."""
        import pytensor.tensor as pt

        return pt.concatenate(parts) if (parts := self.declare()) else np.empty(0)

    def declare(self) -> list["TensorVariable"]:
        """The learnt scores in the current PyMC model, which is given any that it lacks."""
        import pymc as pm

        from bayesdemog._kernels.variables import labelled_dims

        model = pm.modelcontext(None)
        for scores in self.scores:
            if scores.name not in model.named_vars:
                pm.Normal(scores.name, scores.mean, scores.sd, dims=labelled_dims(scores.coords))
        return [model[scores.name] for scores in self.scores]

    def describe(self) -> list[str]:
        """Lines for ``print(model)``."""
        lines = []
        for state, (family, shape) in self.stays.items():
            learnt = f"is learnt, between {1 / WIDEST[family]:.2g} and {WIDEST[family]:.2g}"
            words = f"is {shape:g}" if shape else learnt
            lines.append(f'the stay in "{state}": {family}, whose shape {words}')
        if isinstance(term := self.term, Frailty) and not term.sd:
            prior = f"LogNormal(log {term.scale or USUAL_FRAILTY:g}, {FRAILTY_SD})"
            lines.append(f"{self.name}: {term!r}; sd ~ {prior}")
        elif term:
            lines.append(f"{self.name}: {term!r}")
        return lines

    def whose(self, flow: Flow) -> str:
        """What a flow's rate is the rate of, as words that follow its unit."""
        mixed = (flow.origin, flow.destination) in self.copies
        applies = mixed, flow.origin in self.stays
        return "".join(f", {words}" for words, said in zip(WHOSE, applies, strict=True) if said)

    @property
    def parts(self) -> str:
        """What it consists of, for a refusal."""
        return " and ".join(["`stays`"] * bool(self.stays) + [f'"{self.name}"'] * bool(self.term))


def memory_of(rates: Rates) -> Memory:
    """That of some rates, whose terms have been checked."""
    terms = {name: term for name, term in rates.terms.items() if isinstance(term, Mixture)}
    stays = stays_of(rates.states)
    for state, (family, shape) in stays.items():
        if shape and not 1 / WIDEST[family] < shape < WIDEST[family]:
            raise InputError(
                f"stays: a {family} shape must lie between {1 / WIDEST[family]:.2g} and "
                f'{WIDEST[family]:.2g}, and that of "{state}" is {shape:g}.'
            )
    if len(terms) > 1:
        raise InputError(f"Terms {listing(terms)}: a model can have one Frailty or Classes term.")
    for name, term in terms.items():
        with about(f'Term "{name}"'):
            if name == STAYS:
                raise InputError("the shapes of stays have that name. Give it another.")
            flows = [flows_of(rates.states)[k] for k in term._select(flows_of(rates.states))]
        copies = {(flow.origin, flow.destination): term._copy_of(flow) for flow in flows}
        return Memory(stays, name, term, copies, tuple(dict.fromkeys(copies.values())))
    return Memory(stays)


def _over(values: np.ndarray, coords: Mapping[str, np.ndarray]) -> xr.DataArray:
    return xr.DataArray(values, dict(coords), ("chain", "draw", *coords))
