"""Checks on an account's sources before sampling, and on its fit afterwards.

`sources` runs before sampling. `verdicts` judges each source against the fitted account, and
`adequacy` the terms against it. `folds` leaves rows out, for cross-validation.
"""
