"""A methods section that a user can paste: the model in sentences and equations, with references.

``terms`` and ``memory`` describe the rates, each data entry its own likelihood, and ``estimation``
the sampler and any forecast. ``section`` joins them.
"""
