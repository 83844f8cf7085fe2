"""Which counts an account has, and which of them each source measures.

A `Source` is a table with its data model. `coarsen` sums one that is finer than the account, and
`shape` infers the account's dimensions from them all. `network` numbers the counts, as the edges
of a flow network, and `measure` writes each source's rows as sums of those edges. `counting`
draws from the data models.
"""
