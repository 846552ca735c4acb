"""From a path to the bytes of a file, and to its text."""
