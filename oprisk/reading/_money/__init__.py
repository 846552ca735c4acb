"""Cells as amounts and currencies."""
