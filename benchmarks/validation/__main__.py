"""python -m benchmarks.validation [NAME ...] [--replicates N]"""

import sys
import time
from pathlib import Path

import click

from benchmarks.validation import report
from benchmarks.validation.design import designs

DESIGNS = designs()


@click.command()
@click.argument("names", nargs=-1, type=click.Choice(list(DESIGNS)), metavar="[NAME]...")
@click.option("--replicates", type=click.IntRange(min=1), help="By default, each design's own.")
@click.option("--out", type=click.Path(path_type=Path), default="results/calibration")
@click.option("--plot", type=click.Path(path_type=Path), help="A file for the ECDF differences.")
def main(names: tuple[str, ...], replicates: int | None, out: Path, plot: Path | None) -> None:
    """Run the designs, or all of them. Exit with 1 if any ends otherwise than it should.

    Replicates that are in OUT are not run again, so delete them after changing the package.
    """
    results, wrong = {}, []
    for name in names or DESIGNS:
        design, began = DESIGNS[name], time.process_time()
        found = results[name] = design.run(replicates, out)
        click.echo(f"{name}, in {time.process_time() - began:.0f} s of CPU: {found}\n", err=True)
        # A sabotage must show in the ranks. To break the fits is not enough.
        if not (found.passed if design.passes else not found.table()["passed"].all()):
            wrong.append(f"{name} should {'pass' if design.passes else 'fail'}, and does not.")
    click.echo(f"{report.coverage(results)}\n\n{report.cases(results)}")
    if plot:
        report.plot(results, plot)
    if wrong:
        sys.exit("\n".join(wrong))


if __name__ == "__main__":
    main()
