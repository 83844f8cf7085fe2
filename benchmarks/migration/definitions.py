"""One simulated population under four definitions: python -m benchmarks.migration.definitions [N]

Each of N populations is that of models/migration-definitions, with another seed.
"""

import runpy
import sys

import numpy as np
import pandas as pd
from scipy.linalg import null_space

import bayesdemog as bd
from tests.support import ROOT

WORLD = runpy.run_path(str(ROOT / "models/migration-definitions/simulate.py"))
NAMES, SIZE = list(WORLD["REGIONS"]), len(WORLD["REGIONS"])
APART = ~np.eye(SIZE, dtype=bool)
TRUTH = {
    "level": np.log(WORLD["MOVES"][APART]),
    "home": WORLD["PULL"],
    "mobility__share": WORLD["SHARES"],
    "mobility__multiplier": WORLD["MULTIPLIERS"][:, None],
}


def fitted(tables: dict[str, pd.DataFrame], classes: bool = True, last: bool = True) -> bd.Fit:
    data = {
        "register": bd.Registration(flows=tables["moves"], exposure=tables["years"]),
        "one_year": bd.Histories.from_counts(tables["one-year"], 1),
        "five_year": bd.Histories.from_counts(tables["five-year"], 5),
    }
    data |= {"last_move": bd.LastMove(tables["last-moves"], window=10)} if last else {}
    terms = {"level": bd.Fixed(), "home": bd.Home("birthplace")}
    rates = bd.Rates(bd.States(NAMES), terms | ({"mobility": bd.Classes(2)} if classes else {}))
    return bd.Model(rates, data).fit(seed=1, draws=250, cores=1, progress=False)


def covered(fit: bd.Fit) -> np.ndarray:
    """Whether each 95% interval has its true value."""
    found = []
    for name, truth in TRUTH.items():
        lower, upper = np.quantile(fit.draws["posterior"][name], [0.025, 0.975], axis=(0, 1))
        found.append((lower < truth) & (truth < upper))
    return np.concatenate(found, axis=None)


def last_move_chances(rates: np.ndarray) -> np.ndarray:
    """Over (band, previous, state), in equilibrium. The last band is those who have not moved."""
    leaving = rates.sum(axis=1)
    shares = null_space((rates - np.diag(leaving)).T)[:, 0]
    shares, edges = shares / shares.sum(), np.array([0, *WORLD["BANDS"].values()])
    staying = np.exp(-np.outer(edges, leaving))
    moved = shares[:, None] * rates * (-np.diff(staying, axis=0) / leaving)[:, None]
    return np.concatenate([moved, np.diag(shares * staying[-1])[None]])


def predicted(fit: bd.Fit, table: pd.DataFrame) -> tuple[float, float]:
    """The share of a last-move table's cells in their 95% intervals, and a test of it all."""
    labels = [NAMES, [*WORLD["BANDS"], ""], NAMES, NAMES]
    counts = table.set_index(["birthplace", "duration", "previous", "state"])["count"]
    counts = counts.reindex(pd.MultiIndex.from_product(labels), fill_value=0).to_numpy()
    counts, rng, made = counts.reshape(SIZE, -1), np.random.default_rng(1), []
    for _, draw in fit.draws["posterior"].stack(each=["chain", "draw"]).groupby("each"):
        rates, chances = np.zeros((SIZE, SIZE)), np.zeros(counts.shape)
        rates[APART] = np.exp(draw["level"].values.ravel())
        classes = (np.ravel(draw.get(f"mobility__{k}", 1)) for k in ("share", "multiplier"))
        for share, multiplier in zip(*classes, strict=True):
            for born, home in enumerate(np.exp(draw["home"].item() * np.eye(SIZE))):
                chances[born] += share * last_move_chances(rates * home * multiplier).ravel()
        made.append(rng.multinomial(counts.sum(axis=1), chances).ravel())
    possible = np.any(made, axis=0)
    made, counts = np.array(made)[:, possible], counts.ravel()[possible]
    lower, upper = np.quantile(made, [0.025, 0.975], axis=0)
    distances = ((np.vstack([counts, made]) - made.mean(axis=0)) ** 2 / made.var(axis=0)).sum(
        axis=1
    )
    return np.mean((lower <= counts) & (counts <= upper)), np.mean(distances[1:] > distances[0])


def one_population(seed: int) -> dict[str, float]:
    tables = WORLD["observe"](np.random.default_rng(seed))
    joint, plain, found = fitted(tables), fitted(tables, classes=False).diagnose(), {}
    for name, classes in (("classes", True), ("plain", False)):
        cells, p = predicted(fitted(tables, classes, last=False), tables["last-moves"])
        found |= {f"{name}: last moves covered": cells, f"{name}: their p": p}
    verdict = joint.diagnose()
    return found | {
        "classes: truths covered": covered(joint).mean(),
        "classes: agree": verdict.agree,
        "classes: fit": verdict.fits,
        "classes: converged": verdict.converged,
        "plain: agree": plain.agree,
        "plain: fit": plain.fits,
    }


if __name__ == "__main__":
    count = int(sys.argv[1]) if sys.argv[1:] else 10
    results = pd.DataFrame(map(one_population, range(1, count + 1))).astype(float)
    print(results.agg(["mean", "min", "max"]).T.round(3).to_string())
