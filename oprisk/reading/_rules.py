"""The versions of the reader's rules."""

RULES = 2
