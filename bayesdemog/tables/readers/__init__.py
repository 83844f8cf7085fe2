"""Each format and layout of a file, as far as a long table of text."""
