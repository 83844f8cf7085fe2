"""New Zealand's 16 regions from a recipe: the verdict, and then 2016 predicted from the flows.

Run as ``python -m benchmarks.large_accounts.new_zealand``. The fits use the package's defaults,
unless options such as ``--draws`` are given.
"""

import argparse
import shutil
import tempfile
import time
from pathlib import Path

import numpy as np
import pandas as pd

import bayesdemog as bd
from benchmarks.small_areas.processes import OUTSIDE

FILES, RECIPE = OUTSIDE / "new-zealand", Path(__file__).with_name("new-zealand.toml")
LAST, LEVEL = 2016, 0.95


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
    rows = source.table.frame[source.table.numbers("time") == LAST]
    truth = rows.set_index(["state", "sex", "age"])["count"].to_xarray()
    draws = fit.counts("population", ["state", "sex", "age"], where={"time": LAST}).draws
    draws = draws.sum([d for d in draws.dims if d == "time"]).stack(sample=["chain", "draw"])
    noise = (source.sd + source.cv * draws.clip(1)) * rng.standard_normal(draws.shape)
    within, total = ["sex", "age"], truth.sum(["sex", "age"])
    centre = draws.median("sample")
    columns = {
        "published": total,
        "total error %": 100 * (draws.sum(within).median("sample") / total - 1),
        "cell error %": 100 * abs(centre - truth).sum(within) / total,
    }
    for name, values in {"account": draws, "published": draws + noise}.items():
        for what, drawn, true in (("total", values.sum(within), total), ("cells", values, truth)):
            low, high = drawn.quantile([(1 - LEVEL) / 2, (1 + LEVEL) / 2], "sample").values
            true = true.reindex_like(drawn).transpose(*drawn.dims[:-1])
            inside = (low <= true) & (true <= high)
            columns[f"{what} in {name}"] = inside.mean([d for d in inside.dims if d != "state"])
    table = pd.DataFrame({name: column.to_series() for name, column in columns.items()})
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

    def fitted(model: bd.Model, title: str) -> bd.Fit:
        start = time.perf_counter()
        fit = model.fit(progress=False, **settings)
        print(f"\n{title}, fitted in {time.perf_counter() - start:,.0f} s by the clock")
        print(fit.diagnose(), flush=True)
        return fit

    if only != "withheld":
        table = fitted(model, "All dates").table("sources")
        print(table.loc[:, :"agrees"].round(3).to_string(index=False))
    if only != "all-dates":
        fit = fitted(withheld(model), f"Without the populations of {LAST}")
        rng = np.random.default_rng(settings["seed"])
        print(f"Errors, and the shares that lie in {LEVEL:.0%} intervals")
        print(scores(fit, model.data["country"].sources["estimates"], rng).round(2).to_string())


if __name__ == "__main__":
    main()
