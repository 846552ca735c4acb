"""Sums of independent Poisson cells by Fourier transform, against which allocations are held."""

import numpy as np

POINTS = 2**19


class Cells:
    """Each cell is a yearly number of events and the distribution function of an amount. `top` is far beyond VaR."""

    def __init__(self, cells, top):
        self.x = np.arange(POINTS) * top / POINTS
        self.tilt = np.exp(-20 * np.arange(POINTS) / POINTS)  # it keeps the far tail from wrapping around
        masses = {
            name: rate * np.diff(cdf(self.x + self.x[1] / 2), prepend=0)
            for name, (rate, cdf) in cells.items()
        }
        self.logs = {name: np.fft.rfft(masses[name] * self.tilt) - rate for name, (rate, _) in cells.items()}
        self.weighted = {name: np.fft.rfft(own * self.x * self.tilt) for name, own in masses.items()}

    def _law(self, names, factor=1.0):
        return np.fft.irfft(factor * np.exp(sum(self.logs[name] for name in names))) / self.tilt

    def quantile(self, level, names=None):
        return self.x[np.argmax(np.cumsum(self._law(names or self.logs)) >= level)]

    def allocation(self, level):
        """Return each cell's mean in the years whose total is VaR."""
        k = np.searchsorted(self.x, self.quantile(level))
        return {
            name: self._law(self.logs, own)[k] / self._law(self.logs)[k]
            for name, own in self.weighted.items()
        }
