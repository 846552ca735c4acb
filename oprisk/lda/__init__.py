"""The loss distribution approach, the static model that the paper measures itself against."""

from oprisk._exports import export
from oprisk.lda._compound import compound_quantile

__all__ = ["compound_quantile"]

export(__name__)
