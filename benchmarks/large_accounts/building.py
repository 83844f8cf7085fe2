"""The cost of building a large account: `python -m benchmarks.large_accounts.building [CASE ...]`.

A case is a format and a number of areas, such as `pool-336`, at 2 sexes, 101 ages and 10 years. Its
tables are written as CSV files, and each task then runs in a process of its own:

    check   the command `bayesdemog check`
    slip    the same with one year's births set to zero, which exact deaths contradict
    load    `bd.load` of a file with the model, its tables and one draw of the terms
    start   the first valid account, with the least squares that it is near, after a check
"""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import pandas as pd

from benchmarks.large_accounts.models import CENSUS_CV
from benchmarks.large_accounts.simulate import START, grow

CASES = ["pool-34", "pool-336", "net-34", "net-336", "pairs-30"]
RECIPE = """
[states]
names = {areas}
exits = ["dead"]
births = true
mothers = {{ sex = "female", age = "15-49" }}
{format}

[rates]
auto = true

[data.country]
kind = "account"

[data.country.sources]
census = {{ table = "census.csv", measures = "population", cv = {cv} }}
births = {{ table = "births.csv", measures = "births" }}
deaths = {{ table = "deaths.csv", measures = "dead" }}
{moves}

[data.country.sources.register]
table = "register.csv"
measures = "population"
model = "poisson"
coverage.level = {{ kind = "fixed", per = "all" }}
coverage.area = {{ kind = "pooled", per = "origin" }}
"""
SAVE = """
import numpy as np, bayesdemog as bd
from bayesdemog.io import netcdf
model = bd.read_recipe("model.toml")
draws = model._bound.design.draw_prior(np.random.default_rng(0), 1, 1)
netcdf.write("fit.nc", model._bound, {"posterior": draws}, {})
"""
LOAD = "import bayesdemog as bd; bd.load('fit.nc')"
START_ACCOUNT = """
import bayesdemog as bd
from bayesdemog.kinds.account.density.factors import all_cells, is_valid
plan = bd.read_recipe("model.toml").data["country"]._plan
assert is_valid(plan.system.density, all_cells(plan.system.density, plan.first_account))
"""


def write(case: str, folder: Path) -> None:
    """The recipe and tables of `models.simulated`."""
    format, areas = case.split("-")
    rng = np.random.default_rng(0)
    country = grow(int(areas), rng, pairs=format == "pairs")
    true, table, people = country.counts, country.table, country.counts["population"]
    census = table((people * (1 + CENSUS_CV * rng.standard_normal(people.shape))).round())
    coverage = 0.97 * rng.lognormal(0, 0.03, (len(people), 1, 1, 1))
    tables = {
        "census": census[census["time"].isin([START, START + people.shape[-1] - 1])],
        "register": table(rng.poisson(coverage * people)),
        "births": table(true["births"]),
        "deaths": table(true["dead"]),
    }
    moves = {}
    if format == "pool":
        sides = {"moves_out": "origin", "moves_in": "destination"}
        moves = {name: table(rng.poisson(true[name]), side) for name, side in sides.items()}
    elif format == "pairs":
        pairs = table(rng.poisson(country.moves))
        moves = {"moves": pairs[pairs["origin"] != pairs["destination"]]}
    for name, rows in (tables | moves).items():
        rows.to_csv(folder / f"{name}.csv", index=False)
    line = '{0} = {{ table = "{0}.csv", measures = "moves", model = "poisson" }}'
    recipe = RECIPE.format(
        areas=country.areas,
        format="" if format == "pairs" else f'format = "{format}"',
        cv=CENSUS_CV,
        moves="\n".join(map(line.format, moves)),
    )
    (folder / "model.toml").write_text(recipe)
    births = tables["births"]
    births = births.assign(count=births["count"].where(births["time"] != START + 4, 0))
    births.to_csv(folder / "no-births.csv", index=False)
    (folder / "slip.toml").write_text(recipe.replace('"births.csv"', '"no-births.csv"'))


def measure(arguments: list[str], folder: Path, refusal: str = "") -> tuple[float, float]:
    """The CPU seconds and the peak gigabytes of a Python process, which must end as expected."""
    with tempfile.TemporaryFile("w+") as output:
        command = [sys.executable, *arguments]
        process = subprocess.Popen(command, cwd=folder, stdout=output, stderr=output)
        _, status, usage = os.wait4(process.pid, 0)
        output.seek(0)
        said = output.read()
    if bool(status) != bool(refusal) or refusal not in said:
        raise RuntimeError(said[-3000:])
    return usage.ru_utime + usage.ru_stime, usage.ru_maxrss * 1024 / 1e9


def run(task: str, folder: Path) -> tuple[float, float]:
    if task == "check":
        return measure(["-m", "bayesdemog", "check", "model.toml"], folder)
    if task == "slip":
        return measure(["-m", "bayesdemog", "check", "slip.toml"], folder, "these rows allow")
    if task == "load":
        measure(["-c", SAVE], folder)
    return measure(["-c", LOAD if task == "load" else START_ACCOUNT], folder)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("cases", nargs="*", default=CASES)
    parser.add_argument("--tasks", nargs="+", default=["check", "slip", "load", "start"])
    options, found = parser.parse_args(), {}
    for case in options.cases:
        with tempfile.TemporaryDirectory() as name:
            # A child's peak memory starts from its parent's, so the tables are made elsewhere.
            making = f"from {__spec__.name} import *; write({case!r}, Path({name!r}))"
            subprocess.run([sys.executable, "-c", making], check=True)
            for task in options.tasks:
                found[case, task] = seconds, size = run(task, Path(name))
                print(f"{case:10}{task:6}{seconds:7.1f} CPU s{size:6.2f} GB", flush=True)
    table = pd.DataFrame(found, index=["time", "memory"]).T
    for format in ("pool", "net"):
        if {f"{format}-34", f"{format}-336"} <= set(options.cases):
            ratios = table.loc[f"{format}-336"] / table.loc[f"{format}-34"]
            print(f"\n{format}: 336 areas over 34\n{ratios.round(1)}")


if __name__ == "__main__":
    main()
