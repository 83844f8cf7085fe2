"""Populations that live one person at a time, in continuous time. No code of the package is used.

Time is in periods. Arrays of rates and counts are over (state, sex, age, triangle, period), with
the lower triangle first. Moves have their destination in front.
"""

import numpy as np
import pandas as pd

SEXES, TRIANGLES = ["female", "male"], ["lower", "upper"]
BOYS = 0.512


def live(opening, exits, rng, moves=None, fertility=None, arrivals=None):
    """The true account. ``arrivals`` are expected counts, and births go by the mother's cell."""
    size = next(iter(exits.values())).shape
    states, _, ages, _, periods = size
    births = (
        np.zeros(size) if fertility is None else fertility * np.array([1, 0])[:, None, None, None]
    )
    hazards = np.cumsum([births, *exits.values(), *([] if moves is None else moves)], axis=0)
    events, born = np.zeros(hazards.shape, int), np.zeros(size, int)
    arrived = np.zeros(size, int) if arrivals is None else rng.poisson(arrivals)
    stocks = [opening]
    state, sex, age = np.repeat(np.indices(opening.shape).reshape(3, -1), opening.ravel(), axis=1)
    birthday = rng.random(len(age))
    for t in range(periods):
        new = np.repeat(np.indices(size[:4]).reshape(4, -1), arrived[..., t].ravel(), axis=1)
        early, late = np.sort(rng.random((2, new.shape[1])), axis=0)
        open_group = (new[2] == ages - 1) & (new[3] == 1)
        state, sex, age = (np.append(*pair) for pair in zip((state, sex, age), new, strict=False))
        upper = np.append(np.ones(len(birthday), int), new[3])
        entry = np.where(open_group, rng.random(len(early)), np.where(new[3], early, late))
        clock = np.append(np.zeros(len(birthday)), entry)
        birthday = np.append(birthday, np.where(new[3], late, early))
        while len(who := np.flatnonzero((clock < 1) & (state >= 0))):
            cell = state[who], sex[who], age[who], upper[who], t
            until = np.where((upper[who] == 1) & (age[who] < ages - 1), birthday[who], 1.0)
            when = clock[who] + rng.standard_exponential(len(who)) / (hazards[-1][cell] + 1e-300)
            clock[who], hit = np.minimum(when, until), when < until
            older = who[~hit & (until < 1)]
            age[older], upper[older] = age[older] + 1, 0

            who, cell = who[hit], (*(codes[hit] for codes in cell[:4]), t)
            rates = hazards[:, *cell].reshape(len(hazards), -1)
            kind = (rates < rng.random(len(who)) * rates[-1]).sum(axis=0)
            np.add.at(events, (kind, *cell), 1)
            mothers = who[kind == 0]
            state[who[kind > 0]] = np.maximum(kind[kind > 0] - 1 - len(exits), -1)
            child, none = (rng.random(len(mothers)) < BOYS).astype(int), np.zeros_like(mothers)
            np.add.at(born, (state[mothers], child, age[mothers], upper[mothers], t), 1)
            babies = state[mothers], child, none, none, clock[mothers], clock[mothers]
            everyone = zip((state, sex, age, upper, clock, birthday), babies, strict=True)
            state, sex, age, upper, clock, birthday = (np.append(*pair) for pair in everyone)
        state, sex, age, birthday = (column[state >= 0] for column in (state, sex, age, birthday))
        cells = np.ravel_multi_index((state, sex, age), (states, 2, ages))
        stocks.append(np.bincount(cells, minlength=opening.size).reshape(opening.shape))
    truth = {"population": np.stack(stocks, axis=-1), "births": born, "arrived": arrived}
    return truth | dict(zip(exits, events[1:], strict=False)) | {"moves": events[1 + len(exits) :]}


def tables(truth, names, start, length):
    """The true account as long frames, by Lexis square."""
    _, _, ages, dates = truth["population"].shape
    lower = np.arange(ages) * length
    labels = [f"{a}" if length == 1 else f"{a}-{a + length - 1}" for a in lower[:-1]]
    frames = {}
    for name, counts in truth.items():
        axes = {"state": names, "sex": SEXES, "age": [*labels, f"{lower[-1]}+"]}
        axes["time"] = start + length * np.arange(dates - (name != "population"))
        if name == "moves":
            axes = {"destination": names, "origin": axes.pop("state"), **axes}
        if counts.size:
            counts = counts if name == "population" else counts.sum(axis=-2)
            index = pd.MultiIndex.from_product(list(axes.values()), names=list(axes))
            frame = pd.DataFrame({"count": counts.ravel()}, index).reset_index()
            frames[name] = frame[frame.origin != frame.destination] if name == "moves" else frame
    return frames
