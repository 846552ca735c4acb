"""What every noise law can do."""

from abc import ABC, abstractmethod
from collections.abc import Callable
from typing import Any, ClassVar, Self

import numpy as np
from numpy.typing import ArrayLike

from oprisk import _checks, _special
from oprisk._checks import Floats
from oprisk.errors import InputError
from oprisk.noise._curves import Curve


class Law(ABC):
    """A law of the noise xi on the positive axis. Methods are named as in scipy.stats.

    `isf` is the engine's own arithmetic and gives the same bits everywhere. The others serve
    estimation, and use NumPy and SciPy. For a law of your own, see `Tabulated`.
    """

    name: ClassVar[str]

    @abstractmethod
    def _curve(self) -> Curve: ...

    @abstractmethod
    def _logsf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def _logpdf(self, x: Floats) -> Floats: ...

    @abstractmethod
    def scaled(self, factor: float) -> Self:
        """The law of factor * xi."""

    @property
    def tail_index(self) -> float:
        """Moments below this order are finite: above 1 the law has a mean, above 2 a variance."""
        return np.inf

    def _quantile(self, e: Floats) -> Floats:
        return self._curve()(e)

    def _depth(self, x: float) -> float:
        """-log Pr[xi >= x], up to 32, in the engine's own arithmetic: six bits at a time from the quantiles."""
        e, digits = 0.0, np.arange(1, 64)
        for width in np.ldexp(1.0, np.arange(-1, -50, -6)).tolist() if x > 0 else ():
            e += width * np.count_nonzero(self._quantile(e + width * digits) < x)
        return float(e)

    def _store(self, **checks: Callable[[str, Any], float]) -> None:
        for field, check in checks.items():
            vars(self)[field] = check(f"{field} of the {self.name} law", vars(self)[field])

    def logsf(self, x: ArrayLike) -> Floats:
        """log Pr[xi > x]."""
        with np.errstate(divide="ignore", over="ignore"):
            return self._logsf(np.maximum(x, 0.0))

    def sf(self, x: ArrayLike) -> Floats:
        """Pr[xi > x]."""
        return np.exp(self.logsf(x))

    def cdf(self, x: ArrayLike) -> Floats:
        """Pr[xi <= x]."""
        return -np.expm1(self.logsf(x))

    def logpdf(self, x: ArrayLike) -> Floats:
        """The log of the density."""
        with np.errstate(divide="ignore", over="ignore"):
            return np.where(np.less(x, 0), -np.inf, self._logpdf(np.maximum(x, 0.0)))[()]

    def isf(self, p: ArrayLike) -> Floats:
        """The x with Pr[xi > x] = p, for p in (0, 1]. Laws with a table are flat beyond p = 1e-16."""
        survival = _checks.floats("p", p)
        if not np.all((survival >= np.finfo(float).tiny) & (survival <= 1)):
            raise InputError("isf needs probabilities above 0 and at most 1.")
        return self._quantile(np.maximum(-_special.log(survival), 2.0**-53))[()]

    def to_dict(self) -> dict[str, Any]:
        fields = {
            key: value.to_dict() if isinstance(value, Law) else value for key, value in vars(self).items()
        }
        return {"law": self.name, **fields}

    def __str__(self) -> str:
        fields = (f"{k}={v}" if isinstance(v, Law) else f"{k}={v:.4g}" for k, v in vars(self).items())
        return f"{self.name}({', '.join(fields)})"
