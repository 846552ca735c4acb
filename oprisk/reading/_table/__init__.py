"""The `RawTable` that every source becomes, and tools for the text of its cells."""
