"""Metropolis–Hastings among the integer accounts that keep every identity.

This is a map of one update. A fit is a Gibbs sampler with two blocks: NUTS draws the continuous
parameters θ given the counts x, and this package then updates x, and sometimes θ with it. The calls
run from `Model.fit` through `inference.sampling` to `inference.gibbs_chain`, whose loop over the
blocks reaches `step.AccountBlock.transition`, and so `kernel.AccountKernel.update`.

**The state** (`structure.network`). Each Lexis triangle is a node of a flow network, and each count
is an edge. The accounting identities say that what enters a node leaves it: B·x = 0, where B is the
incidence matrix. A valid account also keeps its bounds: no stock or flow but a net one is
negative, and every exact source is met.

**The target** (`density.factors`). π(x, θ) is the prior of θ times a product of small factors: one
for each component's count given its exposure, and one for each noisy row of a source given its
true count. A factor reads one or two *cells*, which are edges or weighted sums of them, and two
numbers (a, b) that θ sets.

**A move** (`cycles`, `elimination`, `markov_basis`). No count can change alone without breaking an
identity. So a move is x → x + Δ·d, for a whole step Δ and a sparse integer *direction* d that has
B·d = 0 and changes no exact sum. That is a cycle in the network, or a sum of cycles. The directions
are chosen once, from the *lattice* of all such vectors, to play the part of a Markov basis
(Diaconis and Sturmfels 1998). For example:

    one more death in a triangle, and one fewer in each later count of its cohort
    one more death in a triangle, and one fewer emigrant from it

The first is the move of Bryant and Zhang (2017), called "the paper's". It is stuck where a later
census is exact, and the second is not.

**The proposal** (`proposals`, `truncated`). The bounds allow a range of Δ. Within it, the paper's
move draws its *pivot*, which is the death above, anew from about that count's own factor. The other
moves use a normal approximation to π along d. Both take their exposures and variances from the
*typical* cells, and not from x, so the reverse proposal needs nothing to be worked out again.

**The ratio** (`sweep`). Every move is accepted with probability min(1, r), where

    log r = Σ [log f(x + Δ·d) − log f(x)] + log q(−Δ | x + Δ·d) − log q(Δ | x).

The sum is only over the factors f that read a cell which d changes, exposures included. A *sweep*
tries each direction with its set probability, and some random sums of directions. A large account
is cut into `pieces`, and those that share no changed cell can be swept at the same time.

**The joint move** (`joint`). Some combinations of θ, such as a source's coverage, are all but fixed
by x, and x by them, so that the two blocks in turn would crawl. This move steps along one such
combination and takes x with it, by its linear `response` and then `rounding`. A `stretch` does the
like for a dispersion and its counts' scatter. Both `walk` by the ratio of the whole densities.

**One update** (`kernel.AccountKernel.update`) is a pure function from an `AccountState` to the
next. In warm-up it first adapts the typical cells, which are a running mean. The directions never
adapt. Then come the sweeps, each followed by a slice step for the `dispersions`, and, if "joint" is
among the moves, the joint moves. A dispersion is the cv of the cells' own rates around the terms'
value, or of a negative binomial source's coverage. A fit finds the joint move's combinations once,
from the account as it is `linearised`. Under `pm.sample`, warm-up finds them. Where they are too
many to try, the updates that thinning drops reflect the counts through their means instead.

**The approximation** (`approximate`) has no ratio for θ. The counts `follow` each draw of it, and
are then swept.
"""
