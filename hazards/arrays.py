"""Array types shared by the mathematics."""

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Flags = NDArray[np.bool_]
Ints = NDArray[np.intp]

BLOCK_VALUES = 1 << 15
"""Values per working block: a few such float64 buffers fit a core's second-level cache."""


def block_rows(terms: int) -> int:
    """How many rows of a matrix with this many columns to work on at a time."""
    return max(256, BLOCK_VALUES // terms // 8 * 8)


def symmetric(matrix: Floats) -> Floats:
    """Remove the asymmetry that rounding leaves in a matrix that is symmetric in theory."""
    return (matrix + matrix.T) / 2


def starts_of_runs(ordered: Floats | Ints) -> Ints:
    """Index of the first element of each run of equal values."""
    return np.flatnonzero(np.concatenate(([True], ordered[1:] != ordered[:-1])))


def tail_sums(values: Floats) -> Floats:
    """Row j of the result is the sum of rows j, j + 1, ... of `values`."""
    return np.cumsum(values[::-1], axis=0)[::-1]
