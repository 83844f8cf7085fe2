"""The results of the designs, in Markdown and as a picture."""

from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

import bayesdemog as bd
from bayesdemog.evaluation import uniformity
from bayesdemog.evaluation.coverage import LEVEL
from bayesdemog.evaluation.ranks import DISTANCE, TOTAL

SORTS = ("rates", "other unknowns", "log-likelihood")


def markdown(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def coverage(results: Mapping[str, bd.Calibration]) -> str:
    """A row for each design, with how often the 50% and the 95% intervals held the truth."""
    rows = []
    for name, found in results.items():
        ranks = found.ranks[~found.ranks["quantity"].isin([TOTAL, DISTANCE])]
        sort = ranks["group"].where(ranks["group"].isin(SORTS), SORTS[1])
        far = [(ranks["rank"][sort == name] - 0.5).abs() for name in SORTS]
        held = [f"{(k <= 0.25).mean():.1%}, {(k <= 0.475).mean():.1%}" * bool(len(k)) for k in far]
        verdict = "pass" if found.passed else "**fail**"
        rows.append([f"`{name}`", *held, f"{found.table()['p_value'].min():.1g}", verdict])
    return markdown(["design", *SORTS, "p", "verdict"], rows)


def cases(results: Mapping[str, bd.Calibration]) -> str:
    rows = []
    for name, found in results.items():
        table = found.replicates.set_index("replicate")
        fitted = table[table["error"] == ""].drop(columns="error").astype(bool)
        unconverged = (~fitted.pop("converged")).sum()
        seen = ", ".join(f"{case} ({met.sum()})" for case, met in fitted.items() if met.any())
        rows.append([f"`{name}`", len(table), len(table) - len(fitted), unconverged, seen])
    return markdown(["design", "replicates", "no fit", "not converged", "replicates with"], rows)


def band(size: int, level: float) -> tuple[np.ndarray, np.ndarray]:
    """The fewest and most ranks below each point for which ``p_value`` is above ``level``."""
    tails = uniformity.tail_probabilities(size)
    choices = np.unique(np.append(tails, 0))
    low, high = 0, len(choices) - 1
    while high - low > 1:
        middle = (low + high) // 2
        wide = uniformity.chance_of_leaving(size, float(choices[middle])) <= level
        low, high = (middle, high) if wide else (low, middle)
    inside = tails > choices[low]
    return inside.argmax(axis=1), size - inside[:, ::-1].argmax(axis=1)


def plot(results: Mapping[str, bd.Calibration], file: Path) -> None:
    """Each quantity's ECDF less the uniform one. Those that leave their own band are red."""
    columns = min(len(results), 3)
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(3.4 * columns, 2.5 * rows + 0.3), layout="constrained")
    points = uniformity.POINTS
    for k, (name, found) in enumerate(results.items()):
        axes, tests = figure.add_subplot(rows, columns, k + 1), found._tests
        size = found.ranks["replicate"].nunique()
        limits = band(size, LEVEL * tests["share"].min())
        axes.fill_between(points, *(side / size - points for side in limits), color="0.88", lw=0)
        quantities = found.ranks.groupby(["group", "quantity"], sort=False)["rank"]
        for (_, ranks), test in zip(quantities, tests.itertuples(), strict=True):
            colour = "C0" if test.p_value > LEVEL * test.share else "C3"
            difference = uniformity.counts_below(ranks.to_numpy()) / len(ranks) - points
            axes.plot(points, difference, color=colour, lw=0.8, alpha=0.7)
        axes.set(title=name, xlim=(0, 1))
    figure.supxlabel("rank of the truth among the draws", fontsize="medium")
    figure.supylabel("ECDF − uniform", fontsize="medium")
    figure.savefig(file, dpi=100)
