from numpy.typing import ArrayLike

from oprisk._checks import Floats

def log(x: ArrayLike) -> Floats: ...
def exp(x: ArrayLike) -> Floats: ...
def curve(kind: int, a: float, b: float, table: Floats, e: ArrayLike) -> Floats: ...
def gamma_log_quantiles(shape: float, log_p: Floats, upper: bool) -> Floats: ...
def follow(
    counts: bool,
    motion: Floats,
    chance: float,
    shift: Floats,
    shares: Floats,
    belief: Floats,
    exposure: Floats,
    total: Floats,
    lengths: Floats,
) -> tuple[float, Floats, Floats]: ...
