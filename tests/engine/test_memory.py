"""The limit on memory is known on every system, so that too large a request is refused before it starts."""

import pytest

import oprisk
from oprisk.simulation._machine import memory_limit


def test_the_limit_is_that_of_a_real_machine():
    assert 2**26 < memory_limit() < 2**46


def test_a_request_beyond_it_is_refused_with_both_sizes():
    with pytest.raises(
        oprisk.InputError, match=r"would need [\d,.]+ GB of memory, and this process may take"
    ):
        oprisk.simulate(oprisk.paper.model(), 365, 10**12)
