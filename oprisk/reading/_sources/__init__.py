"""Text files, sheets and frames as one table, and which of its columns holds what."""
