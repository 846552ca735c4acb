"""The fit's own inner loops, against SciPy."""

import numpy as np
from numpy.testing import assert_allclose
from scipy import special

from oprisk import _special
from oprisk.estimation._tails import _normal_tail_table


def test_the_normal_tail_and_its_hazard_are_those_of_scipy():
    x = np.concatenate([np.linspace(-12, 45, 5003), [1e3]])[None]
    one = np.zeros(1, np.int64), np.ones(1), np.ones(1)
    log_tail, hazard, slope = _special.normal_tail_sums(_normal_tail_table(), x, 0 * x, *one)
    exact = np.sqrt(2 / np.pi) / special.erfcx(x / np.sqrt(2))
    assert_allclose(log_tail, special.log_ndtr(-x), rtol=1e-13, atol=1e-13)
    assert_allclose(hazard, exact, rtol=1e-11, atol=1e-11)
    assert_allclose(slope, exact * (exact - x), atol=1e-8)


def test_the_rising_sums_are_differences_of_polygamma_functions():
    size, events = (
        grid.ravel() for grid in np.meshgrid(np.geomspace(1e-6, 1e4, 21), [2, 3, 24, 25, 400, 10**6])
    )
    first, second = _special.rising_sums(size, events)
    assert_allclose(first, special.digamma(size + events) - special.digamma(size + 1), rtol=1e-10)
    assert_allclose(second, special.zeta(2, size + 1) - special.zeta(2, size + events), rtol=1e-10)
