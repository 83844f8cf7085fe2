"""Flows between 27 countries: python -m benchmarks.migration.europe [all | withheld]...

The table is read from ../shared, or from BAYESDEMOG_SHARED.
"""

import sys
import time

import numpy as np
import pandas as pd
from scipy import stats

import bayesdemog as bd
from tests.support import SHARED

NORDIC = ["Denmark", "Finland", "Sweden"]
KEYS = ["origin", "destination", "time"]
HEADERS = {"Sending": "origin", "Receiving": "destination", "Year": "time"}
SIDES = {"sent": ("Emig", "UE", "AE"), "received": ("Immi", "UI", "AI")}


def read() -> pd.DataFrame:
    return pd.read_csv(SHARED / "data/outside/europe-flows/flows.csv.gz").rename(columns=HEADERS)


def model_of(flows: pd.DataFrame) -> bd.Model:
    names = "count", "undercount", "accuracy"
    tables = {
        side: flows[[*KEYS, *columns]].set_axis([*KEYS, *names], axis=1)
        for side, columns in SIDES.items()
    }
    people = flows[["origin", "time", "Pop.Sending"]].set_axis(["state", "time", "count"], axis=1)
    reports = bd.Reports(
        **tables,
        exposure=people,
        complete={"received": NORDIC},
        coverage_by="undercount",
        noise_by="accuracy",
    )
    terms = {
        "distance": bd.Covariate(flows, "distw", log=True),
        "border": bd.Covariate(flows, "contig"),
        "language": bd.Covariate(flows, "comlang_off"),
        "population": bd.Covariate(flows, "Pop.Receiving", log=True),
        "origin": bd.Pooled(per="origin"),
        "destination": bd.Pooled(per="destination"),
        "pair": bd.Pooled(per="pair"),
        "direction": bd.Pooled(),
        "years": bd.Walk("time", per="all"),
        "leaving": bd.Pooled(by="time", per="origin", mean=0),
        "coming": bd.Pooled(by="time", per="destination", mean=0),
    }
    return bd.Model(bd.Rates(bd.States(sorted(set(flows["origin"]))), terms), {"reports": reports})


def fitted(flows: pd.DataFrame) -> bd.Fit:
    fit = model_of(flows).fit(seed=1, cores=1, progress=False)
    print(fit.diagnose())
    return fit


def everything() -> None:
    began = time.process_time()
    fit = fitted(read())
    table = fit.moves().table()
    print(f"{len(table):,} flows with intervals in {time.process_time() - began:.0f} CPU seconds")
    print(f"largest R-hat of a flow {table['r_hat'].max():.3f}; least ESS {table['ess'].min():.0f}")
    print(fit.moves(by="time").sum("origin", "destination").table().round().to_string())
    effects = fit.effects()
    few = effects[effects.groupby(["term", "parameter"])["mean"].transform("size") < 7]
    print(few[["term", "parameter", "class", "coverage", "median", "lower", "upper"]].to_string())
    print(fit.table("reporters").query("parameter == 'coverage'").round(2).to_string())


def interval_score(count: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> float:
    """The mean for 95% intervals (Gneiting and Raftery 2007). Lower is better."""
    return float(np.mean(upper - lower + 40 * ((lower - count).clip(0) + (count - upper).clip(0))))


def least_squares(reports: pd.DataFrame, held: np.ndarray, columns: list[str]) -> np.ndarray:
    """Predictive intervals from a regression of log(report + 1), with dummies for the columns."""
    logs = np.log(reports[["distw", "Pop.Sending", "Pop.Receiving"]])
    dummies = pd.get_dummies(reports[columns].astype(str))
    x = pd.concat([logs, reports[["contig", "comlang_off"]], dummies], axis=1).to_numpy(float)
    y = np.log1p(reports["count"].to_numpy())
    inverse = np.linalg.pinv(x[~held].T @ x[~held], hermitian=True)
    mean, freedom = (
        x @ inverse @ x[~held].T @ y[~held],
        (~held).sum() - np.linalg.matrix_rank(x[~held]),
    )
    variance = ((y - mean)[~held] ** 2).sum() / freedom * (1 + ((x @ inverse) * x).sum(axis=1))
    half = stats.t.ppf(0.975, freedom) * np.sqrt(variance)
    return np.expm1([mean - half, mean + half]).clip(0)[:, held]


def withheld() -> None:
    flows, rng = read(), np.random.default_rng(1)
    sides = [
        flows.assign(count=flows[column], column=column, reporter=flows[end] + role).dropna(
            subset="count"
        )
        for column, end, role in [
            ("Emig", "origin", " as sender"),
            ("Immi", "destination", " as receiver"),
        ]
    ]
    reports = pd.concat(sides).assign(pair=lambda rows: rows["origin"] + rows["destination"])
    held = rng.permutation(len(reports)) < len(reports) / 5
    for column, rows in reports[held].groupby("column"):
        flows.loc[rows.index, column] = np.nan
    predicted = fitted(flows).table("unreported").astype({"time": int})
    ours = reports[held].merge(predicted, on=[*KEYS, "reporter"], validate="one_to_one")
    count, gravity = ours["count"].to_numpy(), ["origin", "destination", "time", "reporter"]
    intervals = {
        "Reports": ours[["lower", "upper"]].to_numpy().T,
        "least squares": least_squares(reports, held, gravity),
        "least squares with pairs": least_squares(reports, held, [*gravity, "pair"]),
    }
    print(f"{len(ours):,} of {len(reports):,} reports withheld")
    for name, (lower, upper) in intervals.items():
        print(
            f"{name}: {np.mean((lower <= count) & (count <= upper)):.1%} covered; interval score "
            f"{interval_score(count, lower, upper):,.0f} in people, and "
            f"{interval_score(*np.log1p([count, lower, upper])):.2f} in logs"
        )


if __name__ == "__main__":
    for part in sys.argv[1:] or ["all", "withheld"]:
        {"all": everything, "withheld": withheld}[part]()
