"""A methods section that a user can paste: the model in sentences and equations, with references.

``summary`` opens it. ``structure`` describes the states, ``terms`` and ``memory`` the rates, each
data entry its own likelihood, ``estimation`` the sampler and any forecast, and ``expectancies`` the
life tables. ``section`` joins them.
"""
