"""New Zealand's 16 regions from a recipe: the verdict, and then 2016 predicted from the flows.

Run as ``python -m benchmarks.large_accounts.new_zealand``. The fits use the package's defaults,
apart from ``THIN``, unless options such as ``--draws`` are given.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

import bayesdemog as bd
from benchmarks.small_areas.processes import OUTSIDE

FILES, RECIPE = OUTSIDE / "new-zealand", Path(__file__).with_name("new-zealand.toml")
LAST, LEVEL = 2016, 0.95
THIN = 6  # with all the dates, where the departures' dispersion is the slowest parameter


def read(folder: Path) -> bd.Model:
    """The recipe's model, read from a folder in which it is put beside the office's files."""
    (folder / FILES.name).symlink_to(FILES)
    return bd.read_recipe(shutil.copy(RECIPE, folder))


def withheld(model: bd.Model) -> bd.Model:
    """The same terms and sources, with no count of the population at the last date."""
    spec = model.data["country"].to_spec()
    for source in spec["sources"].values():
        if source["measures"] == "population":
            source["where"] = {"time": {"not": LAST}}
    return bd.Model(model.rates, {"country": bd.Account.from_spec(spec | {"end": LAST})})


def scores(fit: bd.Fit, source: bd.Source, rng: np.random.Generator) -> pd.DataFrame:
    """By region, the account at the last date against the published estimates.

    The estimates have errors of their own, so ``published`` adds those to the account's draws.
    """
    keys = ["state", "sex", "age"]
    drawn = fit.counts("population", keys, where={"time": LAST}).draws
    cells = pd.MultiIndex.from_arrays([drawn[key].values for key in keys], names=keys)
    account = pd.DataFrame(drawn.values.reshape(-1, len(cells)).T, cells, dtype=float)
    rows = source.table.frame[source.table.numbers("time") == LAST]
    truth = rows.set_index(keys)["count"].loc[cells]
    noise = (source.sd + source.cv * account.clip(1)) * rng.standard_normal(account.shape)

    def summed(values: Any) -> Any:
        return values.groupby("state", sort=False).sum()

    def inside(draws: pd.DataFrame, true: pd.Series) -> pd.Series:
        low, high = (draws.quantile((1 + sign * LEVEL) / 2, axis=1) for sign in (-1, 1))
        return true.between(low, high).groupby("state", sort=False).mean()

    total = summed(truth)
    columns = {
        "published": total,
        "total error %": 100 * (summed(account).median(axis=1) / total - 1),
        "cell error %": 100 * summed((account.median(axis=1) - truth).abs()) / total,
    }
    for name, draws in {"account": account, "published": account + noise}.items():
        columns[f"total in {name}"] = inside(summed(draws), total)
        columns[f"cells in {name}"] = inside(draws, truth)
    table = pd.DataFrame(columns)
    table.loc["mean, errors absolute"] = table.abs().mean()
    return table


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--only", choices=["all-dates", "withheld"])
    parser.add_argument("--method")
    parser.add_argument("--seed", type=int, default=1)
    for key in ("draws", "tune", "thin", "chains", "cores"):
        parser.add_argument(f"--{key}", type=int)
    settings = {key: value for key, value in vars(parser.parse_args()).items() if value is not None}
    only = settings.pop("only", None)
    if not FILES.is_dir():
        print(f"Skipped: there is no folder {FILES}.")
        return
    with tempfile.TemporaryDirectory() as folder:
        model = read(Path(folder))

    def fitted(model: bd.Model, title: str, **usual: int) -> bd.Fit:
        start = time.perf_counter()
        fit = model.fit(progress=False, **usual | settings)
        print(f"\n{title}, fitted in {time.perf_counter() - start:,.0f} s by the clock")
        print(fit.diagnose(), flush=True)
        return fit

    if only != "withheld":
        table = fitted(model, "All dates", thin=THIN).table("sources")
        print(table.loc[:, :"agrees"].round(3).to_string(index=False))
    if only != "all-dates":
        fit = fitted(withheld(model), f"Without the populations of {LAST}")
        rng = np.random.default_rng(settings["seed"])
        print(f"Errors, and the shares that lie in {LEVEL:.0%} intervals")
        print(scores(fit, model.data["country"].sources["estimates"], rng).round(2).to_string())


if __name__ == "__main__":
    main()
