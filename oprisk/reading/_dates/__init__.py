"""Cells as dates."""
