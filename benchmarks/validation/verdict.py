"""python -m benchmarks.validation.verdict [KIND ...]: how often `diagnose()` is right."""

import time
import warnings

import click
import numpy as np
import pandas as pd
from scipy.signal import lfilter

import bayesdemog as bd
from bayesdemog._utils.summary import mixing
from bayesdemog.posterior.convergence import SURE_R_HAT, judged
from benchmarks.validation.planted import CASES, Case
from benchmarks.validation.report import markdown

KINDS = [*dict.fromkeys(case.kind for case in CASES), "chains"]
POOL = 50_000  # sound parameters, which are dealt into fits of each size


def verdict(case: Case, replicate: int, draws: int = 500) -> bd.Diagnosis:
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", bd.DataWarning)
        model = case.model(np.random.default_rng([replicate, *case.name.encode()]))
        return model.fit(seed=replicate, chains=2, draws=draws, cores=1, progress=False).diagnose()


def is_right(case: Case, found: bd.Diagnosis) -> bool:
    """A fault must be named under its own topic. Convergence is counted apart."""
    failed = [one for one in found.findings if not one.ok and one.topic != "convergence"]
    if case.topic is None:
        return not failed
    return any(one.topic == case.topic and case.words in one.text for one in failed)


def chains(
    rng: np.random.Generator, parameters: int, correlation: float, apart: float = 0
) -> np.ndarray:
    """Four stationary AR(1) chains of 1,000 draws. One may be ``apart`` in its first parameter."""
    noise = rng.standard_normal((4, 1200, parameters))
    draws = lfilter([np.sqrt(1 - correlation**2)], [1, -correlation], noise, axis=1)[:, 200:]
    draws[0, :, 0] += apart
    return draws


def alarms() -> str:
    """How often the rule fails a fit, beside a flat limit of 1.02 on R-hat."""
    rows, rng = [], np.random.default_rng(0)
    for name, correlation, apart in (
        ("independent draws", 0, 0.6),
        ("400 effective draws", 9 / 11, 1),
        ("draws that alternate", -0.9, 1),
    ):
        pool = pd.concat([mixing(chains(rng, 1000, correlation)) for _ in range(POOL // 1000)])
        faulty = pd.concat([mixing(chains(rng, 1, correlation, apart)) for _ in range(500)])
        rows += [[name], [f"the same, with one chain {apart:g} sd apart"]]
        for size in (10, 100, 1000):
            sound = [pool[k : k + size] for k in range(0, POOL, size)][: len(faulty)]
            broken = [pd.concat([faulty[k : k + 1], fit[1:]]) for k, fit in enumerate(sound)]
            for row, fits in zip(rows[-2:], (sound, broken), strict=True):
                rule = np.mean([not judged(fit, 4)["ok"].all() for fit in fits])
                flat = np.mean([f.filter(like="r_hat").max(axis=None) >= SURE_R_HAT for f in fits])
                row.append(f"{rule:.1%} ({flat:.1%})")
    return markdown(["chains", "10 parameters", "100", "1,000"], rows)


@click.command()
@click.argument("kinds", nargs=-1, type=click.Choice(KINDS), metavar="[KIND]...")
@click.option("--replicates", type=click.IntRange(min=1), default=10)
@click.option("--explain", is_flag=True, help="Print each verdict that is wrong.")
def main(kinds: tuple[str, ...], replicates: int, explain: bool) -> None:
    rows = []
    for case in (case for case in CASES if case.kind in (kinds or KINDS)):
        began = time.process_time()
        found = [verdict(case, replicate) for replicate in range(replicates)]
        right = [is_right(case, one) for one in found]
        counts = sum(right), sum(one.converged for one in found)
        rows.append([case.kind, case.name, case.topic or "sound", *counts])
        click.echo(f"{rows[-1]}, in {time.process_time() - began:.0f} s of CPU", err=True)
        for one in (one for one, ok in zip(found, right, strict=True) if explain and not ok):
            click.echo(one, err=True)
    click.echo(markdown(["data", "case", "fault", f"right, of {replicates}", "converged"], rows))
    if "chains" in (kinds or KINDS):
        click.echo("\n" + alarms())


if __name__ == "__main__":
    main()
