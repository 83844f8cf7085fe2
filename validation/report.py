"""The results of the designs, in Markdown and as a picture."""

from collections.abc import Iterable, Mapping
from pathlib import Path

from matplotlib.figure import Figure

import bayesdemog as bd
from bayesdemog.analysis import uniformity
from bayesdemog.analysis.coverage import LEVEL


def markdown(header: list[str], rows: Iterable[Iterable[object]]) -> str:
    lines = ["| " + " | ".join(map(str, row)) + " |" for row in (header, *rows)]
    return "\n".join([lines[0], "|---" * len(header) + "|", *lines[1:]])


def coverage(results: Mapping[str, bd.Calibration]) -> str:
    rows = []
    for name, found in results.items():
        lead = f"`{name}`"
        for group, count, half, most, p, _, passed in found.table().itertuples(index=False):
            what = group if count == 1 else f"{group} ({count})"
            verdict = "pass" if passed else "**fail**"
            rows.append([lead, what, f"{half:.1%}", f"{most:.1%}", f"{p:.2g}", verdict])
            lead = ""
    return markdown(["design", "quantities", "50%", "95%", "p", "verdict"], rows)


def cases(results: Mapping[str, bd.Calibration]) -> str:
    rows = []
    for name, found in results.items():
        table = found.replicates.set_index("replicate")
        fitted = table[table["error"] == ""].drop(columns="error").astype(bool)
        unconverged = (~fitted.pop("converged")).sum()
        seen = "; ".join(f"{case} {own.sum()}" for case, own in fitted.items())
        rows.append([f"`{name}`", len(table), len(table) - len(fitted), unconverged, seen])
    return markdown(["design", "replicates", "no fit", "not converged", "replicates with"], rows)


def plot(results: Mapping[str, bd.Calibration], file: Path) -> None:
    """Each quantity's ECDF less the uniform one. Those that leave their own band are red."""
    columns = min(len(results), 3)
    rows = -(-len(results) // columns)
    figure = Figure(figsize=(3.4 * columns, 2.5 * rows + 0.3), layout="constrained")
    points = uniformity.POINTS
    for k, (name, found) in enumerate(results.items()):
        axes, tests = figure.add_subplot(rows, columns, k + 1), found._tests
        size = found.ranks["replicate"].nunique()
        band = uniformity.band(size, LEVEL * tests["share"].min())
        axes.fill_between(points, *(side / size - points for side in band), color="0.88", lw=0)
        quantities = found.ranks.groupby(["group", "quantity"], sort=False)["rank"]
        for (_, ranks), test in zip(quantities, tests.itertuples(), strict=True):
            colour = "C0" if test.p_value > LEVEL * test.share else "C3"
            difference = uniformity.counts_below(ranks.to_numpy()) / len(ranks) - points
            axes.plot(points, difference, color=colour, lw=0.8, alpha=0.7)
        axes.set(title=name, xlim=(0, 1))
    figure.supxlabel("rank of the truth among the draws", fontsize="medium")
    figure.supylabel("ECDF − uniform", fontsize="medium")
    figure.savefig(file, dpi=100)
