"""Published figures beside ours: python -m benchmarks.validation.published"""

import warnings
from collections.abc import Iterable, Iterator

import numpy as np

import bayesdemog as bd
from benchmarks.validation.report import markdown
from tests.kinds.histories.support import PUBLISHED
from tests.kinds.registration.test_classical import MATRICES, WOMEN
from tests.support import MARITAL, dutch

Rows = Iterator[tuple[str, str, str]]
YEARS = {
    "linear": [2.8458, 2.1271, 0.0031, 0.0188, 0.0053],
    "exact": [2.5189, 2.4561, 0.0027, 0.0167, 0.0057],
}
BRAZIL = [0.013466, 0.007998, 0.000537, 0.003096, 0.000484, 0.005745]


def row(
    what: str, theirs: Iterable[float], ours: Iterable[float], digits: int
) -> tuple[str, str, str]:
    return what, *(", ".join(f"{k:.{digits}f}" for k in figures) for figures in (theirs, ours))


def shipped(name: str) -> bd.Model:
    return bd.read_recipe(bd.examples.folder() / name)


def keilman_and_gill() -> Rows:
    found = {method: bd.classical(MARITAL, dutch(), method) for method in MATRICES}
    closing = found["exact"].table("closing")["count"]
    yield row("closing stock", [23100, 68092, 110, 635, 194], closing, 0)
    for method, theirs in YEARS.items():
        ours = found[method].table("person-years")["count"] / WOMEN
        yield row(f"years for each woman, `{method}`", theirs, ours, 4)
    for method, text in MATRICES.items():
        ours = 100 * found[method].table("transitions")["probability"].to_numpy().reshape(4, 5)
        theirs = np.array(text.split(), float).reshape(4, 5)
        for state, *pair in zip(MARITAL.names, theirs, ours, strict=True):
            yield row(f"% from {state}, `{method}`", *pair, 2)


def schmertmann() -> Rows:
    model = shipped("brazil-migration")
    rates = bd.classical(model.rates, model.data, "backprojection").rates()
    men = rates.query("sex == 'male' and age == '20-24'")
    for theirs, ours in zip(BRAZIL, men.itertuples(), strict=True):
        yield row(f"{ours.origin} → {ours.destination}", [theirs], [ours.rate], 6)


def msm() -> Rows:
    model = shipped("heart-transplant")
    estimate = bd.classical(model.rates, model.data)
    yield row("−2 log L", [3968.7979], [-2 * estimate.log_likelihood], 4)
    for theirs, move in zip(PUBLISHED, estimate.rates().itertuples(), strict=True):
        ours = move.rate, move.lower, move.upper
        yield row(f"{move.origin} → {move.destination}: rate, 95% limits", theirs, ours, 4)
    years = bd.life_table(estimate, start="well").expectancy().draws.values.ravel()
    yield row("years well, mild and severe, from well", [8.8164, 2.2299, 1.7478], years, 4)
    stays = bd.mean_stays(estimate).draws.values.ravel()
    yield row("mean stays", [5.8699, 1.6448, 2.2879], stays, 4)


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    for source in (keilman_and_gill, schmertmann, msm):
        print(markdown([source.__name__, "published", "ours"], source()), end="\n\n")
