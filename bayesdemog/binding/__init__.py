"""From the user's specifications to a model that is ready to sample.

``bound_model`` is the entry point. ``entries`` spells the tables as the model does and validates
them, and ``columns`` checks their headers. ``withheld`` stands in for records that a saved fit
lacks. ``likelihood`` binds one entry to rates that the user writes in PyMC, which ``matching``
reads by their labels.
"""
