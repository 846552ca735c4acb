"""The paper's own experiment: the model of section 5 and the protocol of section 4. See docs/paper.md."""

from oprisk._exports import export
from oprisk.paper._model import model
from oprisk.paper._protocol import protocol
from oprisk.paper._result import ProtocolResult
from oprisk.paper._trial import Band, Outcome, Recovery, Trial

__all__ = ["Band", "Outcome", "ProtocolResult", "Recovery", "Trial", "model", "protocol"]

export(__name__)
