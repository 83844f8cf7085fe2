"""The verdict on a calibration's ranks."""

from functools import cached_property

import numpy as np
import pandas as pd

from bayesdemog._utils import display
from bayesdemog.errors import plural
from bayesdemog.evaluation.ranks import DISTANCE, TOTAL
from bayesdemog.evaluation.uniformity import p_value

# The chance that a model whose intervals are right fails all the same.
LEVEL = 0.01
# The share of replicates that may give no fit. Their absence can bias the other ranks.
MOST_FAILED = 0.02
ADVISED = 200
COLUMNS = ["group", "quantities", "50%", "95%", "p_value", "worst", "passed"]


class Calibration:
    """The result of :func:`calibrate`. Print it for a summary in words.

    Attributes
    ----------
    ranks
        A row for each ``replicate`` and ``quantity``, with its ``group``, ``truth`` and ``rank``.
        If the intervals are right, each quantity's ranks are uniform from 0 to 1.
    replicates
        A row for each ``replicate``: whether it ``converged``, and the ``error`` if it gave no
        fit. Those that did not converge are ranked like the rest.
    """

    def __init__(self, ranks: pd.DataFrame, replicates: pd.DataFrame) -> None:
        self.ranks, self.replicates = ranks, replicates

    def table(self) -> pd.DataFrame:
        """A row for each group of quantities: how often their intervals held the truth.

        ``p_value`` is that of the ``worst`` quantity, multiplied to allow for all the tests of
        all the groups (Bonferroni). A group has ``passed`` if that is above 0.01.
        """
        return self._table.copy()

    @cached_property
    def _tests(self) -> pd.DataFrame:
        """Each quantity's own p-value, and its ``share`` of the level.

        The groups have equal shares. So do a group's total, its distance, and all its elements.
        """
        ranks = self.ranks.groupby(["group", "quantity"], sort=False)["rank"]
        tests = ranks.agg(p_value=lambda series: p_value(series.to_numpy())).reset_index()
        tests["part"] = tests["quantity"].where(tests["quantity"].isin([TOTAL, DISTANCE]), "")
        parts = tests.groupby("group")["part"].transform("nunique")
        members = tests.groupby(["group", "part"])["part"].transform("size")
        return tests.assign(share=1 / (tests["group"].nunique() * parts * members))

    @cached_property
    def _table(self) -> pd.DataFrame:
        rows = []
        for group, tests in self._tests.groupby("group", sort=False):
            members = self.ranks[self.ranks["group"] == group]
            members = members[~members["quantity"].isin([TOTAL, DISTANCE])]
            held = [((members["rank"] - 0.5).abs() <= level / 2).mean() for level in (0.5, 0.95)]
            adjusted = (tests["p_value"] / tests["share"]).to_numpy()
            p, worst = min(adjusted.min(), 1.0), tests["quantity"].iloc[np.argmin(adjusted)]
            rows.append((group, members["quantity"].nunique(), *held, p, worst, p > LEVEL))
        return pd.DataFrame(rows, columns=COLUMNS)

    @property
    def passed(self) -> bool:
        """Whether every group passed, and at most 2% of the replicates gave no fit."""
        failed = (self.replicates["error"] != "").mean()
        return bool(len(self._table) and self._table["passed"].all() and failed <= MOST_FAILED)

    def __repr__(self) -> str:
        failed = self.replicates[self.replicates["error"] != ""]
        size, converged = len(self.replicates), self.replicates["converged"].sum()
        lines = [
            f"{plural(size, 'replicate')}: {converged:,} converged, "
            f"{size - converged - len(failed):,} did not, and {len(failed):,} gave no fit"
        ]
        lines += [f"  Replicate {row.replicate}: {row.error}" for row in failed[:3].itertuples()]
        for group, count, half, most, p, worst, passed in self._table.itertuples(index=False):
            verdict = "pass" if passed else f"FAIL (p = {p:.1g}, for {worst})"
            lines.append(
                f"  {group} ({count:,}): 50% intervals held the truth {half:.1%} of the time, "
                f"and 95% intervals {most:.1%}: {verdict}"
            )
        if self.passed:
            few = f" It takes about {ADVISED} replicates to show a modest fault." * (size < ADVISED)
            lines.append(f"Pass: the ranks are as even as right intervals would give.{few}")
        elif not self._table["passed"].all():
            lines.append(
                f"FAIL: right intervals give ranks this uneven less than {LEVEL:.0%} of the time."
            )
        else:
            lines.append("FAIL: too many replicates gave no fit to judge. Narrow the priors.")
        return "\n".join(lines)

    def _repr_html_(self) -> str:
        return display.box(display.outline(repr(self).splitlines()))
