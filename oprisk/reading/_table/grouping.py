"""Finding equal rows among millions.

`np.unique` sorts them, which is many times slower. `pandas.factorize` takes only one column, and would make a
small file wait for pandas to be imported.
"""

import numpy as np
from numpy.typing import NDArray

from oprisk._checks import Ints

Words = NDArray[np.uint64]
_MIXER = np.uint64(0x9E3779B97F4A7C15)  # 2**64 over the golden ratio: the top bits of a product mix all bits
_BLOCK = 2**14  # rows; their working arrays stay in the cache
_SLOT_BITS = 17


def hashed(columns: list[Words]) -> Words:
    mixed = columns[0] * _MIXER
    for column in columns[1:]:
        mixed ^= mixed >> np.uint64(32)
        mixed += column
        mixed *= _MIXER
    return mixed


def slots(hashes: Words, bits: int) -> Ints:
    return (hashes >> np.uint64(64 - bits)).view(np.int64)


def equal_rows(words: Words) -> tuple[Ints, Ints]:
    """One row of each kind, and for every row the position of its kind among those."""
    bits = min(_SLOT_BITS, len(words).bit_length() + 1)
    kind_in = np.full(2**bits, -1)
    examples, codes = np.empty(0, np.int64), np.empty(len(words), np.int64)
    mixers = np.full(words.shape[1], _MIXER).cumprod()
    clashes = []
    for start in range(0, len(words), _BLOCK):
        block = words[start : start + _BLOCK]
        slot = slots(block @ mixers, bits)
        kind = kind_in.take(slot, mode="clip")
        if (new := np.flatnonzero(kind < 0)).size:
            kind_in[slot[new]] = new  # one of the rows that want a slot gets it
            winners = new[kind_in.take(slot[new]) == new]
            kind_in[slot[winners]] = len(examples) + np.arange(len(winners))
            examples = np.concatenate([examples, start + winners])
            kind = kind_in.take(slot)
        codes[start : start + _BLOCK] = kind
        differs = words[examples].take(kind, axis=0, mode="clip") != block
        clashes.append(start + np.flatnonzero(differs) // words.shape[1])
    if (rest := np.concatenate(clashes)).size:  # rows whose slot another kind had taken
        _, first, kind = np.unique(
            words[rest].view(f"V{8 * words.shape[1]}")[:, 0], return_index=True, return_inverse=True
        )
        codes[rest] = len(examples) + kind
        examples = np.concatenate([examples, rest[first]])
    return examples, codes
