"""A table's entries, with every row accounted for."""
