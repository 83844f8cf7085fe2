"""The covariates of the stays, of the curves that are shown, and of a reference stay."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from bayesdemog._utils.spec import as_list, text
from bayesdemog.errors import InputError, choice, number, suggest
from bayesdemog.kinds.durations.spells import Spells
from bayesdemog.rates.grid import AXES, Grid


class Profiles(NamedTuple):
    """``frame`` has the stays' distinct profiles, then the curves', then the reference."""

    frame: pd.DataFrame
    of_spell: np.ndarray
    curves: np.ndarray  # rows of the frame


def _value(key: str, frame: pd.DataFrame, name: str, value: Any, numeric: bool) -> Any:
    if numeric:
        return number(f'{key}: "{name}"', value)
    if text(value) not in set(frame[name]):
        raise InputError(f'{key}: no {name} is "{value}". {suggest(value, frame[name])}')
    return text(value)


def make_profiles(
    spells: Spells, grid: Grid, at: Mapping[str, Any], reference: Mapping[str, Any]
) -> Profiles:
    """The profiles that need a rate: those of the stays, of the survival curves and the reference.

    There is a curve for each combination of labels and 0/1 columns. Any other number is at its
    mean, unless the labels fix it, as an area fixes its density. ``at`` and ``reference`` are the
    arguments of ``Durations``, and override those choices.
    """
    if set(grid.breaks) or set(grid.labelled) & set(AXES):
        raise InputError(
            "a stay's rate varies with `duration`, and not with attained age or calendar time. "
            "For the age or period at its start, give a column of another name."
        )
    labelled, numeric = (
        tuple(name for name in names if name != "duration")
        for names in (grid.labelled, grid.numeric)
    )
    frame, of_spell = spells.profiles(labelled, numeric)
    for key, option in (("at", at), ("reference", reference)):
        for name in option:
            choice(f"A column in `{key}`", name, frame.columns)
    people = np.bincount(of_spell, spells.weight)
    smooth = [name for name in numeric if not frame[name].isin([0, 1]).all()]
    means = {name: float(np.average(frame[name], weights=people)) for name in smooth}

    fixed = frame.groupby(list(labelled))[smooth].nunique().max() == 1 if labelled else {}
    curves = frame.assign(**{name: mean for name, mean in means.items() if not fixed.get(name)})
    curves = curves.drop(columns=list(at))
    curves = curves.drop_duplicates() if curves.size else curves.iloc[:1]
    for name, values in at.items():
        levels = [_value("at", frame, name, value, name in numeric) for value in as_list(values)]
        curves = curves.merge(pd.DataFrame({name: levels}), how="cross")

    chosen: dict[str, Any] = dict.fromkeys(numeric, 0.0) | means
    for name in labelled:
        chosen[name] = pd.Series(people).groupby(frame[name]).sum().idxmax()
    for name, value in reference.items():
        chosen[name] = _value("reference", frame, name, value, name in numeric)
    whole = pd.concat([frame, curves, pd.DataFrame(chosen, index=[0])], ignore_index=True)
    return Profiles(whole, of_spell, len(frame) + np.arange(len(curves)))
