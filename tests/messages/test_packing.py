"""Packed numbers, against Python's own integers."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from protocol import fixedpoint, packing
from protocol.packing import Layout
from protocol.study import MOST_SITES

ONE_COUNT = Layout(np.array([True]))


def wide(*integers):
    return b"".join((integer % 2**256).to_bytes(32, "little") for integer in integers)


def total(words):
    return ONE_COUNT.decode(np.sum(words, axis=0), ONE_COUNT.zeros()[1])[0]


@given(st.lists(st.tuples(st.booleans(), st.integers(0, 2**256 - 1)), min_size=1))
def test_packing_takes_bits_104_to_167_of_the_whole_numbers_and_leaves_the_rest(places):
    layout = Layout(np.array([is_whole for is_whole, _ in places]))
    words, limbs = layout.pack(wide(*(integer for _, integer in places)))
    assert words.tolist() == [(n >> 104) % 2**64 for is_whole, n in places if is_whole]
    assert limbs.tobytes() == wide(*(n for is_whole, n in places if not is_whole))


@given(st.integers(0, 2**31 - 1), st.floats(-1e-6, 1e-6))
def test_a_count_is_exact_whatever_rounding_its_sum_picked_up(count, noise):
    words, _ = ONE_COUNT.encode(np.array([count + noise]))
    assert packing.to_bytes(words) == (count << 24).to_bytes(8, "little")


@pytest.mark.parametrize("count", [0, 7, 2**31 - 1])
@pytest.mark.parametrize("sign", [1, -1])
def test_the_most_sites_half_of_them_wide_add_up_exactly_under_the_worst_masks(count, sign):
    half, mask = MOST_SITES // 2, 2**104 - 1  # All of this mask lies below the slice.
    packed, _ = ONE_COUNT.encode(np.array([float(count)]))
    assert ONE_COUNT.pack(wide(mask))[0] == [0]
    sliced, _ = ONE_COUNT.pack(wide((count << 128) + sign * half * mask))
    assert total([packed] * half + [sliced] * half) == MOST_SITES * count


@pytest.mark.parametrize("value", [2.0**31, -1.0, 0.5, 3.01])
def test_what_is_not_a_count_that_fits_is_refused(value):
    with pytest.raises(fixedpoint.OutOfRangeError):
        ONE_COUNT.encode(np.array([value]))


def test_a_total_that_is_not_whole_is_not_rounded_into_one():
    with pytest.raises(fixedpoint.OutOfRangeError):
        total([np.array([(5 << 24) + (1 << 18)], np.uint64)])
