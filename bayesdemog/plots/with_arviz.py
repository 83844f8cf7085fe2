"""ArviZ's rank and energy plots, drawn into given axes under either generation of ArviZ.

ArviZ 0 takes ``ax=``. ArviZ 1 draws into a ``PlotCollection``, which is built here around the
axes. Neither sees a user's label or writes any text: the caller adds titles, labels and legends.
"""

import inspect
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from types import ModuleType

import numpy as np
import xarray as xr
from matplotlib.axes import Axes

from bayesdemog._utils import compat

ARVIZ_0 = compat.major("arviz") == 0
RANK_BINS, FILL_ALPHA = 20, 0.5
RANK_HEIGHT = "frequency, by chain" if ARVIZ_0 else "ECDF less the uniform"
# The ECDF of a chain with 100 effective draws seldom strays further than this. A narrower axis
# would make the noise of chains that agree look like a fault.
LEAST_ECDF_RANGE = 0.15
DIMS = ["chain", "draw"]


def draw_ranks(axes: Axes, draws: np.ndarray, colours: Sequence[str]) -> None:
    """Draw the ranks of one parameter's draws over (chain, draw), with a colour for each chain.

    ArviZ 0 draws a histogram for each chain (Vehtari et al. 2021). ArviZ 1 draws each chain's
    empirical distribution function less the uniform one (Säilynoja, Bürkner and Vehtari 2022).
    """
    posterior = xr.Dataset({"parameter": (DIMS, draws)}, {"chain": range(len(draws))})
    with _arviz() as arviz:
        if ARVIZ_0:
            arviz.plot_rank(
                posterior,
                bins=int(np.clip(draws.shape[1] // 5, 2, RANK_BINS)),
                colors=colours,
                labels=False,
                bar_kwargs={"alpha": 0.7, "lw": 0},
                ref_line_kwargs={"lw": 0.7},
                ax=axes,
                backend="matplotlib",
                show=False,
            )
            return
        # The envelope holds only for thinned draws, of which a bad chain leaves too few to see. So
        # it is not drawn, and gets the least work. From ArviZ 1.3 the default is a test in its
        # place, which refuses one chain, and whose p-value would mislead for the worst of many.
        has_method = "method" in inspect.signature(arviz.plot_rank).parameters
        arviz.plot_rank(
            compat.to_tree({"posterior": posterior}),
            sample_dims=DIMS,
            thin=False,
            stats={"ecdf_pit": {"n_simulations": 1, "n_chains": 1}},
            visuals=dict.fromkeys(["credible_interval", "xlabel", "title", "remove_axis"], False)
            | {"ecdf_lines": {"width": 1}},
            plot_collection=_collection(axes, "chain", range(len(draws)), colours),
            **({"method": "envelope"} if has_method else {}),
        )
    reach = max(LEAST_ECDF_RANGE, *np.abs(axes.get_ylim()))
    axes.set_ylim(-reach, reach)


def draw_energy(axes: Axes, energies: np.ndarray, colours: Sequence[str]) -> None:
    """Draw the densities of the centred energy, over (chain, draw), and then of its changes."""
    with _arviz() as arviz:
        if ARVIZ_0:
            options = {
                "bfmi": False,
                "legend": False,
                "fill_color": colours,
                "fill_alpha": (FILL_ALPHA, FILL_ALPHA),
                "textsize": 8,
                "ax": axes,
                "show": False,
            }
        else:
            options = {
                "sample_dims": DIMS,
                "show_bfmi": False,
                "visuals": dict.fromkeys(["dist", "legend", "title", "remove_axis"], False)
                | {"face": {"alpha": FILL_ALPHA}},
                "plot_collection": _collection(axes, "energy", ["marginal", "transition"], colours),
            }
        tree = compat.to_tree({"sample_stats": xr.Dataset({"energy": (DIMS, energies)})})
        arviz.plot_energy(tree, kind="kde", backend="matplotlib", **options)


@contextmanager
def _arviz() -> Iterator[ModuleType]:
    """ArviZ, without its warnings, or the seconds in which ArviZ 0 would compile a histogram."""
    with warnings.catch_warnings(action="ignore"), ExitStack() as afterwards:
        arviz = compat.import_arviz()
        if ARVIZ_0 and arviz.Numba.numba_flag:
            arviz.Numba.disable_numba()
            afterwards.callback(arviz.Numba.enable_numba)
        yield arviz


def _collection(axes: Axes, dim: str, levels: Sequence[object], colours: Sequence[str]) -> object:
    """A ``PlotCollection`` whose only plot is these axes, with a colour for each level of a dim."""
    targets = {"figure": np.array(axes.figure, dtype=object), "plot": np.array(axes, dtype=object)}
    return compat.import_arviz().PlotCollection(
        xr.Dataset({"series": (dim, np.zeros(len(levels)))}, {dim: levels}),
        xr.DataTree(xr.Dataset(targets)),
        aes={"color": [dim]},
        color=colours,
        backend="matplotlib",
    )
