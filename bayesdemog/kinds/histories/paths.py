"""Each visit's true state, given all of the person's records."""

import numpy as np
import pandas as pd

from bayesdemog.kinds.histories.filtering import HiddenPanel
from bayesdemog.kinds.histories.layout import PanelLayout
from bayesdemog.kinds.histories.times import write_times
from bayesdemog.kinds.histories.visits import clock_of


def paths(layout: PanelLayout, rates: np.ndarray, extras: np.ndarray) -> pd.DataFrame:
    """A row for each visit and state. The arguments are over (draw, ...).

    The probabilities are means over the draws. The likeliest path is that of their centre.
    """
    visits, order = layout.visits, np.array(layout.states.order, dtype=object)
    draws = zip(rates, extras, strict=True)
    chances = sum(HiddenPanel(layout, *draw).smoothed() for draw in draws) / np.array(len(rates))
    centre = HiddenPanel(layout, np.exp(np.log(rates).mean(axis=0)), extras.mean(axis=0))
    frame = pd.DataFrame(
        {
            "person": visits.people[visits.person],
            clock_of(visits.table): write_times(visits.time, visits.dated),
            "recorded": visits.state,
            "likeliest": order[centre.likeliest()],
        }
    )
    frame = frame.loc[frame.index.repeat(len(order))].reset_index(drop=True)
    return frame.assign(state=np.tile(order, len(visits)), probability=chances.ravel())
