"""A study file: one quarter's inputs, judgements and analyses. docs/studies.md gives the format."""

from oprisk._exports import export
from oprisk.study._inputs import StudyInputs
from oprisk.study._study import Study

__all__ = ["Study"]

export(__name__)
