"""Rates for hundreds of areas: CPU time, peak memory and accuracy, each beside its target.

Each case runs in a process of its own, on one core, and its time leaves out the imports. `sweden`
and `nuts` are compared with the R package bage, if `Rscript` has it. The exit status is 1 if a
target is missed.
"""

import argparse
import math
import sys
import tempfile
import textwrap
from collections.abc import Iterator
from functools import cached_property
from pathlib import Path
from typing import Any, NamedTuple

from benchmarks.small_areas.processes import HERE, OUTSIDE, ROOT, case, has_bage, run

PARTS = ("sweden", "nuts", "accuracy", "areas", "scaling", "moves", "small", "england_wales")
NEEDS = dict.fromkeys(PARTS[:3], "sweden") | {"england_wales": "england-wales"}


class Sizes(NamedTuple):
    counties: int = 21
    first_year: int = 1996
    chain_ess: int = 400
    exact_ess: int = 4000
    areas: int = 336
    periods: int = 10
    fewer_areas: int = 34
    regions: int = 100
    repeats: int = 3
    shipped: tuple[str, ...] = (
        *("heart-transplant", "dutch-marriage", "brazil-migration"),
        *("us-marriage", "residential-histories"),
    )


TOY = Sizes(3, 2003, 50, 200, 4, 3, 2, 5, 1, ("dutch-marriage",))


class Row(NamedTuple):
    """A figure, and the range that is its target."""

    what: str
    value: float
    least: float = -math.inf
    most: float = math.inf

    @property
    def holds(self) -> bool:
        return self.least <= self.value <= self.most

    def __str__(self) -> str:
        ends = (("at least", self.least), ("at most", self.most))
        aim = ", ".join(f"{words} {end:g}" for words, end in ends if math.isfinite(end))
        return f"{self.what:66} {self.value:9.4g}  ({aim}){'' if self.holds else '  MISSED'}"


def seconds(figures: dict[str, Any], last: str) -> float:
    """The CPU time of a case's steps, as far as one of them."""
    names = list(figures["steps"])
    return sum(figures["steps"][name][0] for name in names[: names.index(last) + 1])


def measured(title: str, name: str, **arguments: object) -> dict[str, Any]:
    """Run a case, and print what each of its steps took."""
    figures = case(name, **arguments)
    steps = (f"{step} {s:.1f} s, {mb:,.0f} MB" for step, (s, mb) in figures["steps"].items())
    print(f"  {title}: {'; '.join(steps)}", flush=True)
    if "verdict" in figures:
        print(textwrap.indent(figures["verdict"], "    "), flush=True)
    return figures


class Benchmark:
    """A method for each part, which yields its rows."""

    def __init__(self, sizes: Sizes, keep: Path, against: Path | None) -> None:
        self.sizes, self.keep, self.against = sizes, keep, against
        self.swedish = {"counties": sizes.counties, "first": sizes.first_year}

    @cached_property
    def bage(self) -> float | None:
        """The seconds of its `fit` and `augment`, which makes draws of each cell but no summary."""
        if not has_bage():
            print("  Rscript is not installed or lacks bage, so bage was not timed.")
            return None
        with tempfile.TemporaryDirectory() as folder:
            file = f"{folder}/cells.csv"
            cells = case("export", file=file, **self.swedish)["cells"]
            its = run("Rscript", HERE / "bage.R", file)
        print(
            f"  bage {its['version']}, {its['draws']:,} draws of {cells:,} cells: fit "
            f"{its['fit']:.1f} s; augment {its['augment']:.1f} s; {its['peak']:,.0f} MB"
        )
        return its["fit"] + its["augment"]

    def sweden(self) -> Iterator[Row]:
        for draws, whose in ((250, "bage's"), (1000, "our")):
            title = f"Laplace, {4 * draws:,} draws ({whose} default)"
            ours = measured(title, "sweden", method="laplace", draws=draws, **self.swedish)
            if self.bage:
                yield Row(
                    f"{title}: time over bage's", seconds(ours, "rates") / self.bage, most=0.2
                )

    def nuts(self) -> Iterator[Row]:
        """The chains grow until they are long enough, and only that last run is charged."""
        wanted = self.sizes.chain_ess
        draws = wanted * 3 // 8
        while True:
            title = f"NUTS, 4 × {draws:,} draws"
            ours = measured(title, "sweden", method="nuts", draws=draws, **self.swedish)
            print(f"    {ours['ess']:,.0f} effective draws of the worst term or scale", flush=True)
            if ours["ess"] >= wanted:
                break
            draws = int(draws * min(1.15 * wanted / ours["ess"], 3))
        if self.bage:
            what = f"NUTS, to {wanted} effective draws: time over bage's"
            yield Row(what, seconds(ours, "rates") / self.bage, most=3)

    def accuracy(self) -> Iterator[Row]:
        found = case("accuracy", wanted=self.sizes.exact_ess, folder=str(self.keep), **self.swedish)
        for whose in ("the terms'", "the cells' own"):
            each = found[whose]
            print(
                f"  {whose} log rates: 99% of medians within {each['shift']:.3f} sd, and of widths "
                f"within {each['stretch']:.1%}; at least {each['ess'][0]:,.0f} effective draws "
                f"exactly, and {each['ess'][1]:,.0f} approximately"
            )
            what = f"{whose} log rates: per cent within 0.15 sd and 10%"
            yield Row(what, 100 * each["within"], least=99)

    def areas(self) -> Iterator[Row]:
        count, periods = self.sizes.areas, self.sizes.periods
        title = f"{count} areas × 2 × 101 × {periods}"
        ours = measured(title, "areas", count=count, periods=periods, verdict=True)
        last = "life expectancy"
        yield Row(f"{title}, to {last}: minutes", seconds(ours, last) / 60, most=10)
        yield Row("the same: GB", ours["steps"][last][1] / 1000, most=4)
        yield Row("with every rate and the verdict: GB", ours["steps"]["verdict"][1] / 1000, most=4)
        for what, share in ours["coverage"].items():
            yield Row(f"per cent of true {what} in their 95% intervals", 100 * share, 92, 97)

    def scaling(self) -> Iterator[Row]:
        """To every rate and life expectancy. Memory is the peak, less that of the imports."""
        few, counties, periods = self.sizes.fewer_areas, self.sizes.counties, self.sizes.periods
        pairs = {
            "areas": ((few, periods), (10 * few, periods)),
            "periods": ((counties, periods), (counties, 10 * periods)),
        }
        for what, shapes in pairs.items():
            runs = [
                measured(f"{a} areas, {p} periods", "areas", count=a, periods=p) for a, p in shapes
            ]
            times = [seconds(each, "rates") for each in runs]
            memory = [max(each["steps"]["rates"][1] - each["imports"], 1) for each in runs]
            yield Row(f"ten times the {what}: times the time", times[1] / times[0], most=12)
            yield Row(f"ten times the {what}: times the memory", memory[1] / memory[0], most=12)

    def moves(self) -> Iterator[Row]:
        title = f"moves between {self.sizes.regions} regions × 18 ages"
        ours = measured(title, "moves", regions=self.sizes.regions)
        print(f"    95% intervals hold {ours['coverage']:.1%} of the true rates")
        yield Row(f"{title}, to every rate: minutes", seconds(ours, "rates") / 60, most=5)

    def small(self) -> Iterator[Row]:
        """Default fits of the shipped models that have no account: the median over some seeds."""
        checkouts = [ROOT, self.against] if self.against else [ROOT]
        if not self.against:
            print("  No checkout was given with --against, so there is nothing to compare.")
        for name in self.sizes.shipped:
            for method in ("nuts", "laplace"):
                script, rest = (
                    (sys.executable, HERE / "shipped.py"),
                    (name, method, self.sizes.repeats),
                )
                runs = [run(*script, checkout, *rest, checkout=checkout) for checkout in checkouts]
                shown = (f"{each['seconds']:.2f} s, {each['peak']:,.0f} MB" for each in runs)
                print(f"  {name}, {method}: {', against '.join(shown)}", flush=True)
                if self.against:
                    ratio = runs[0]["seconds"] / runs[1]["seconds"]
                    yield Row(f"{name}, {method}: time over the other's", ratio, most=1)

    def england_wales(self) -> Iterator[Row]:
        ours = measured("England and Wales", "england_wales")
        print(*(f"    {line}" for line in ours["years"]), sep="\n")
        yield Row("England and Wales: the verdict passes", ours["passes"], least=1)


def main() -> int:
    parser = argparse.ArgumentParser("python -m benchmarks.small_areas", description=__doc__)
    parser.add_argument("parts", nargs="*", metavar="PART", help=f"of {', '.join(PARTS)}")
    parser.add_argument(
        "--keep",
        type=Path,
        metavar="FOLDER",
        help="where `accuracy` keeps its exact fit, and finds it in a later run",
    )
    parser.add_argument(
        "--against", type=Path, metavar="CHECKOUT", help="another checkout for `small` to time"
    )
    parser.add_argument("--toy", action="store_true", help="tiny sizes, to see that it all runs")
    options = parser.parse_args()
    if unknown := [part for part in options.parts if part not in PARTS]:
        parser.error(f"{unknown[0]} is no part. Choose from {', '.join(PARTS)}.")
    missed, against = False, options.against and options.against.resolve()
    with tempfile.TemporaryDirectory() as scratch:
        keep = Path(options.keep or scratch).resolve()
        benchmark = Benchmark(TOY if options.toy else Sizes(), keep, against)
        for part in options.parts or PARTS:
            print(part, flush=True)
            if part in NEEDS and not (OUTSIDE / NEEDS[part]).is_dir():
                print(f"  {OUTSIDE / NEEDS[part]} is absent, so this part was not run.")
                continue
            for row in getattr(benchmark, part)():
                print(row, flush=True)
                missed |= not row.holds
    return int(missed)


if __name__ == "__main__":
    sys.exit(main())
