"""A build offers every vector path that the processor can run, as NumPy sees the processor."""

import os
import sys

import pytest
from numpy._core._multiarray_umath import __cpu_features__

from oprisk import _core

# Every processor that has AVX2 has BMI2 too, which NumPy 2.0 does not list.
NEEDS = {
    "avx512": ["AVX512F", "AVX512BW", "AVX512CD", "AVX512DQ"],
    "avx2": ["AVX2"],
    "neon": ["ASIMD"],
    "portable": [],
}


@pytest.mark.skipif(
    sys.platform == "win32" and os.environ.get("OPRISK_VECTORS") != "1",
    reason="MSVC builds only the portable kernel",
)
def test_the_instruction_sets_are_those_that_numpy_finds():
    expected = [name for name, needs in NEEDS.items() if all(map(__cpu_features__.get, needs))]
    assert _core.instruction_sets() == expected
