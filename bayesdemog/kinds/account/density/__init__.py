"""An account's log density, as a product of small factors.

With x the counts, θ the continuous parameters and y the sources' rows,

    p(x, y | θ) = [x is valid] · ∏ p(component | its exposure, θ) · ∏ p(row | its sum of x, θ).

The first product is the system model, and the second the data models. `factors` has each formula,
with `ranges` for censored rows, and `system` lists the factors of one account. θ reaches a factor
only through two numbers, a and b, which `graph` computes in PyMC from the rates (`slots`) and
from the terms of `auxiliary` and `coverage`. `conditional` is the density as a function of θ alone,
and `information` its expected curvature.

`initial_estimate` fits real-valued counts to the sources with the least squares of `gaussian`, and
`feasible` finds a valid account near them. Both work area by area: the first through `tied_blocks`
and `ldl`, and the second through `programme`. `existence` tells cheaply whether there is an account
at all, and `contradiction` says why not. `plan` holds all of this for one account.

Three words recur. An *edge* is one count of the network. A *cell* is anything that a factor reads:
an edge, the constant one, or a weighted sum of edges, such as an exposure. A *slot* is a place in
the vector of rates that the account asks the terms for.
"""
