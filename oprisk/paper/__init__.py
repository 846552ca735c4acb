"""The paper's own experiment: the model of section 5 and the protocol of section 4. See docs/paper.md."""

from oprisk._exports import export
from oprisk.paper._model import model
from oprisk.paper._protocol import protocol
from oprisk.paper._result import ProtocolResult

__all__ = ["ProtocolResult", "model", "protocol"]

export(__name__)
