"""Whole numbers in a quarter of the width: bits 104 to 167 of their fixed-point form.

Most of a risk-set answer is counts of patients, in all and by flag or level. Their 40 bits before
the point hold the total of 512 sites, each under 2^31. Because these are a slice of the wide
number, and their masks the same slice of the wide masks, packed and wide answers add up together.
A slice loses the carry from below it, at most 1 for each pair of sites, and the 24 bits after the
point take that up: rounding the total gives the exact count.
"""

import numpy as np
from numpy.typing import NDArray

from protocol import fixedpoint
from protocol.fixedpoint import Limbs, OutOfRangeError

WIDTH = 8
FRACTION_BITS = 24
LARGEST = 2.0**31
SLACK = 2.0**-7
"""Twice what the lost carries of 512 sites can come to, and far more than any rounding."""

Words = NDArray[np.uint64]
"""Packed numbers. They wrap at 2^64, as the slice does."""

_OFFSET = (fixedpoint.FRACTION_BITS - FRACTION_BITS) // 8


def _check_whole(remainders: NDArray[np.float64]) -> None:
    if not np.all(np.abs(remainders) < SLACK):
        raise OutOfRangeError


class Layout:
    """Which places of a vector hold whole numbers, and which stay wide."""

    def __init__(self, is_whole: NDArray[np.bool_]) -> None:
        self.size = len(is_whole)
        self.whole, self.wide = np.flatnonzero(is_whole), np.flatnonzero(~is_whole)

    def zeros(self) -> tuple[Words, Limbs]:
        wide = np.zeros((len(self.wide), fixedpoint.LIMBS), np.int64)
        return np.zeros(len(self.whole), np.uint64), wide

    def encode(self, vector: NDArray[np.float64]) -> tuple[Words, Limbs]:
        counts = np.rint(computed := vector.take(self.whole))
        _check_whole(computed - counts)
        if not np.all((counts >= 0) & (counts < LARGEST)):
            raise OutOfRangeError
        whole = (counts * 2.0**FRACTION_BITS).astype(np.uint64)
        return whole, fixedpoint.encode(vector.take(self.wide))

    def pack(self, data: bytes) -> tuple[Words, NDArray[np.uint32]]:
        """From a vector in which every number is wide."""
        slices = np.ndarray(self.size, "<u8", data, _OFFSET, (fixedpoint.WIDTH,))
        return slices.take(self.whole), fixedpoint.from_bytes(data).take(self.wide, axis=0)

    def decode(self, whole: Words, wide: Limbs) -> NDArray[np.float64]:
        vector = np.empty(self.size)
        # Half a unit is added first, so that a total just below zero does not wrap.
        shifted = whole + np.uint64(1 << (FRACTION_BITS - 1))
        fractions = (shifted & np.uint64((1 << FRACTION_BITS) - 1)) * 2.0**-FRACTION_BITS
        _check_whole(fractions - 0.5)
        vector[self.whole] = shifted >> np.uint64(FRACTION_BITS)
        vector[self.wide] = fixedpoint.decode(wide)
        return vector


def to_bytes(words: Words) -> bytes:
    return words.astype("<u8", copy=False).tobytes()


def from_bytes(data: bytes) -> Words:
    return np.frombuffer(data, dtype="<u8")
