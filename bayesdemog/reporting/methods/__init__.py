"""A methods section that a user can paste: the model in sentences and equations, with references.

``terms`` describes the rates, each data entry its own likelihood, and ``estimation`` the sampler.
``section`` joins them.
"""
