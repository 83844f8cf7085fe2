"""Plots of fits and of what follows from them, in matplotlib.

Each returns its axes, or an array of them if there are several panels. ``ax`` may be the axes to
draw in, or an empty figure to fill. Lines and points are medians, and bands are 95% intervals.
"""

from bayesdemog.plots.checks import energy, prior_posterior, ranks, replicates
from bayesdemog.plots.chords import chord
from bayesdemog.plots.fans import fan
from bayesdemog.plots.grids import lexis, matrix
from bayesdemog.plots.lines import curves, occupancy, survival
from bayesdemog.plots.pyramids import pyramid
from bayesdemog.plots.schedules import rates

__all__ = [
    "chord",
    "curves",
    "energy",
    "fan",
    "lexis",
    "matrix",
    "occupancy",
    "prior_posterior",
    "pyramid",
    "ranks",
    "rates",
    "replicates",
    "survival",
]
