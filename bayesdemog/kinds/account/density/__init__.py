"""An account's log density, as a product of small factors."""
