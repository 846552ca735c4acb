"""Run folders: what they hold, and how they are checked. docs/formats.md gives the format."""

from oprisk._exports import export
from oprisk.record._rerun import Rerun, rerun

__all__ = ["Rerun", "rerun"]

export(__name__, formerly=["rerun"])
