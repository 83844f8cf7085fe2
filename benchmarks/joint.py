"""One population, seen in five ways: each kind alone, all together, a planted bias, and a ranking.

    python -m benchmarks.joint [replicates COUNT | ranking]

A replicate's results are kept in the folder ``results/joint``, so a second run goes on from there.
"""

import runpy
import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from tests.joint import FOLDER, KINDS, TRUTH, WORLD, entries, model_of, shipped

KEPT = Path("results") / "joint"
RUN = {"chains": 2, "cores": 1, "progress": False, "draws": 300, "tune": 100, "thin": 1}
SMOOTH_RUN = RUN | {"tune": 300}  # for nutpie
# An effect counts as identified if its 95% interval spans less than a factor of three.
WIDEST = np.log(3)


def replicate(seed: int) -> pd.DataFrame:
    """The register is complete, except in the fits of every fourth replicate called "short"."""
    parts = []
    for reported in (1.0, WORLD["REPORTED"])[: 1 + (seed % 4 == 0)]:
        tables = WORLD["observe"](np.random.default_rng(seed), reported)
        data, weights = entries(tables), tables["register-years"]
        cases = {"short, with the term": (KINDS, []), "short": (KINDS, ["unreported"])}
        if reported == 1:
            cases = {name: ([name], []) for name in KINDS} | {"joint": (KINDS, ["unreported"])}
        for case, (names, without) in cases.items():
            model = model_of(names, data, without, composition=weights)
            fit = model.fit(seed=seed, **(RUN if "account" in names else SMOOTH_RUN))
            table = fit.effects().query("term in @TRUTH")
            truth = np.concatenate([np.ravel(TRUTH[name]) for name in table["term"].unique()])
            verdict = [
                finding.text for finding in fit.diagnose().findings if finding.topic == "agreement"
            ]
            flagged = verdict[0].split('"')[1] if not fit.diagnose().agree else ""
            parts.append(table.assign(truth=truth, case=case, seed=seed, flagged=flagged))
    return pd.concat(parts)


def summary(table: pd.DataFrame) -> None:
    table = table.assign(
        width=table["upper"] - table["lower"],
        covers=table["truth"].between(table["lower"], table["upper"]),
        squared=((table["mean"] - table["truth"]) / table["sd"]) ** 2,
    )
    known = table[(table["width"] < WIDEST) & (table["term"] != "unreported")]
    cases = known.groupby("case", sort=False)
    columns = {"effects": ("covers", "size"), "covered": ("covers", "mean")}
    print(cases.agg(**columns, z2=("squared", "mean"), r_hat=("r_hat", "max")).round(3))
    widths = table.pivot_table("width", ["term", "applies_to"], "case")
    widths["joint / best"] = widths["joint"] / widths[KINDS].min(axis=1)
    print(widths[[*KINDS, "joint", "joint / best"]].dropna().round(3).to_string())
    bias = table.query("term == 'unreported'")
    print(
        f"reported: {np.exp(bias['mean']).mean():.3f} on average, "
        f"and the interval holds the truth in {bias['covers'].sum()} of {len(bias)}"
    )
    fits = table.drop_duplicates(["case", "seed"]).query("case not in @KINDS")
    print(pd.crosstab(fits["case"], fits["flagged"].fillna("").replace("", "nobody")))


if __name__ == "__main__":
    warnings.simplefilter("ignore", bd.DataWarning)
    if sys.argv[1:2] != ["ranking"]:
        KEPT.mkdir(parents=True, exist_ok=True)
        files = [KEPT / f"{seed}.csv" for seed in range(int(sys.argv[2]) if sys.argv[2:] else 10)]
        for seed, file in enumerate(files):
            if not file.exists():
                replicate(seed).to_csv(file, index=False)
        summary(pd.concat(map(pd.read_csv, files), ignore_index=True))
    if sys.argv[1:2] != ["replicates"]:
        ranking = runpy.run_path(str(FOLDER / "compare.py"))["ranking"]
        print(ranking(shipped(), **RUN).round(2).to_string(index=False))
