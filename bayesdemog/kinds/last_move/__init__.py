"""Last-move data: where people live, where they lived before, and since when."""
