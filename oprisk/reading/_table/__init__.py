"""The `Table` that every source becomes, and tools for the text of its cells."""
