"""How reading time grows with the rows, and how long ``bayesdemog check`` takes.

python -m benchmarks.tables
"""

import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from bayesdemog import examples
from bayesdemog.tables.read import read_table

SIZES = (10_000, 100_000, 1_000_000)


def counts(rows: int) -> pd.DataFrame:
    levels = {
        "region": [f"{k:05}" for k in range(rows // 2000)],
        "age": ["Under 1", *(f"{k} years" for k in range(1, 99)), "99 and over"],
        "time": range(2000, 2010),
        "sex": ["Males", "Females"],
    }
    frame = pd.MultiIndex.from_product(levels.values(), names=list(levels)).to_frame(index=False)
    return frame.assign(count=np.random.default_rng(0).integers(0, 100_000, rows) / 2)


def long(rows: int, file: Path) -> dict[str, Any]:
    counts(rows).to_csv(file, index=False)
    return {}


def wide(rows: int, file: Path) -> dict[str, Any]:
    """With a title, totals, joined headers and decimal commas."""
    table = (
        counts(rows).set_index(["region", "age", "time", "sex"])["count"].unstack(["time", "sex"])
    )
    table.columns = [f"{year} {sex}" for year, sex in table.columns]
    totals = table.groupby("region").sum().assign(age="Total").set_index("age", append=True)
    content = pd.concat([table, totals]).to_csv(sep=";", decimal=",")
    file.write_text(f"Population\n\n{content}\nSource: none\n", encoding="utf-8")
    return {"across": "{time} {sex}"}


def visits(rows: int, file: Path) -> dict[str, Any]:
    rng = np.random.default_rng(0)
    dates = pd.Timestamp("1990-01-01") + pd.to_timedelta(rng.integers(0, 9000, rows), unit="D")
    frame = pd.DataFrame({"person": np.arange(rows) // 5, "time": dates.strftime("%d/%m/%Y")})
    frame.assign(state=rng.choice(["well", "ill"], rows), income=rng.random(rows)).to_csv(
        file, index=False
    )
    return {}


def reading_seconds(file: Path, options: dict[str, Any]) -> float:
    start = time.process_time()
    read_table(file, **options)
    return time.process_time() - start


def check_seconds(name: str) -> float:
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    command = [sys.executable, "-m", "bayesdemog", "check", str(examples.folder() / name)]
    subprocess.run(command, check=True, capture_output=True)
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime


if __name__ == "__main__":
    print("Processor seconds, the least of three runs")
    with tempfile.TemporaryDirectory() as folder:
        file = Path(folder) / "table.csv"
        for write in (long, wide, visits):
            for rows in SIZES:
                options = write(rows, file)
                seconds = min(reading_seconds(file, options) for _ in range(3))
                print(f"{write.__name__}, {rows:,} rows: {seconds:.2f}", flush=True)
    for name in examples.names():
        print(f"check {name}: {min(check_seconds(name) for _ in range(3)):.2f}", flush=True)
