"""Births into the native stock, in a table by birthplace.

Whoever lives in a state may have a child, and that child is born there. So the state's natives grow
as if their own birth rate were multiplied by all its residents over its natives, and nobody else
has births. That ratio is taken from the counts, as the mean of the two ends of an interval.
"""

import numpy as np

from bayesdemog.errors import InputError
from bayesdemog.kinds.stocks.cohorts import Cohorts
from bayesdemog.tables.table import describe_cell, group_codes


def birth_factors(cohorts: Cohorts, leg: np.ndarray) -> np.ndarray | None:
    """The factor on each rate, flat over (generator, flow), given each generator's ``leg``."""
    if cohorts.natives is None:
        return None
    names, labels = cohorts.states.names, cohorts.leg_labels
    people = (cohorts.counts[cohorts.parent] + cohorts.counts[cohorts.child])[:, : len(names)] / 2
    native = labels[cohorts.natives].to_numpy()[:, None] == np.array(names, dtype=object)
    together = group_codes(labels.drop(columns=cohorts.natives).assign(length=cohorts.lengths))
    residents, natives = np.zeros((2, together.max() + 1, len(names)))
    np.add.at(residents, together, people)
    np.add.at(natives, together, people * native)
    for group, state in np.argwhere((residents > 0) & (natives == 0))[:1]:
        when = describe_cell(labels.iloc[np.argmax(together == group)].drop(cohorts.natives))
        raise InputError(
            f'births in "{names[state]}" join those whose {cohorts.natives} is "{names[state]}", '
            f"but the table counts none of them there from {when} to the others' next count. Give "
            "every birthplace the same times, and the name of its state."
        )
    factors = np.ones((len(labels), len(cohorts.flows)))
    factors[:, cohorts.is_birth] = native * (residents / natives.clip(1e-300))[together]
    return factors[leg].ravel()
