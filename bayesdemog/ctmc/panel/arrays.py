"""What the panel likelihood reads and writes: the data, the parameters and their adjoints.

- A **record** is what was written down at a visit. The kernels see only its probability in each
  true state, which a hidden Markov model calls the emission probability. A state that is known
  has a 1 and then zeros, and a set of states has several 1s.
- A **step** is a time during which one generator applies. It ends with a record, or with none
  where the rates change between two visits.
- A **chain** is a run of steps, and opens with a record. Given a known state, a person's past and
  future are independent, so a history is cut into a new chain at each one.
- A **family** is a run of one-step chains that differ only in their lengths, which rise. Any other
  chain is a family of one.

Say someone is well at time 0, is seen ill at 2, and dies at exactly 2.5, with states in the order
(well, ill, dead). That is two chains. One opens with (1, 0, 0), and has a step of length 2 that
ends with (0, 1, 0). The other opens with (0, 1, 0), and has an ``ENTRY`` step of length 0.5 that
ends with (0, 0, 1).
"""

from typing import NamedTuple

import numpy as np

from bayesdemog._kernels.arrays import Float1D, Int1D
from bayesdemog._kernels.jit import jit
from bayesdemog.ctmc.uniformization import JumpMatrix

# A step's kind is a sum of these. An ordinary step is of kind 0.
ENTRY = 1  # it ends with a move into the recorded state, at that very time
STILL = 2  # the state is known, and it is known that no move happens before the step's end
# How far a move escapes notice.
DATED, UNSEEN, SILENT = range(3)
# What is wanted of the likelihood is a sum of these.
VALUES, GRADIENT = 1, 2


class Panel(NamedTuple):
    """The data. A step that is an ``ENTRY``, or the last of its chain, must have a record."""

    # For each move that the model allows:
    origin: Int1D
    destination: Int1D
    # ``UNSEEN`` if it can happen between visits, and ``DATED`` if it would have been recorded. One
    # into a state that absorbs may be unseen even so, since the next record shows that it happened.
    # A ``SILENT`` move, to the next phase of a stay, is missed even by somebody who is watching.
    unseen: Int1D
    # For each generator: 1 if only silent moves can happen unseen under it, and otherwise 0.
    watched: Int1D
    # For each step, chain after chain:
    generator: Int1D  # its row of the rates
    kind: Int1D
    record: Int1D  # its row of the records, or −1 for none
    length: Float1D
    # For each chain, family after family:
    first_step: Int1D  # with one more entry, where the last chain ends
    opening: Int1D  # its row of the records
    # For each family:
    first_chain: Int1D  # with one more entry, where the last family ends


class PanelModel(NamedTuple):
    """The parameters, with each generator uniformized: ``jump`` and ``stay`` make ΛR = Q + ΛI."""

    rates: np.ndarray  # (generator, move)
    jump: np.ndarray  # (generator, move): the rate if the move can happen unseen, or else zero
    exits: np.ndarray  # (generator, state): the sum of all the rates out of the state
    stay: np.ndarray  # (generator, state): Λ − exits
    bound: np.ndarray  # (generator): Λ
    records: np.ndarray  # (record, state)
    weight: np.ndarray  # (chain)


class PanelAdjoints(NamedTuple):
    """The gradient of Σ weight·log-likelihood in each of those fields of :class:`PanelModel`.

    Every chain adds to them. ``rates`` has only the direct part, from moves that were dated.
    """

    rates: np.ndarray
    jump: np.ndarray
    stay: np.ndarray
    records: np.ndarray


# Numba inlines it, so that it counts references to its views only where its caller does.
@jit(cache=False, inline="always")
def jump_matrix(panel: Panel, source: PanelModel | PanelAdjoints, g: int) -> JumpMatrix:
    """Generator g's ΛR, or its adjoint, as views."""
    return JumpMatrix(panel.origin, panel.destination, source.jump[g], source.stay[g])
