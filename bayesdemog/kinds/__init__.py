"""The built-in kinds of data. Each turns the same rates into a likelihood."""
