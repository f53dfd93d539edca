"""Sharing one shape between data sets."""

from jaxsurv.runtime import Sizes, one_shape, padded_rows, padded_slots


def padded(size):
    return padded_rows(size), padded_slots(size)


def test_each_axis_has_its_own_common_size_which_cuts_nothing_and_ends_with_the_block():
    with one_shape(Sizes(rows=600, slots=486)):
        assert padded(10) == padded(486) == (640, 512)
        assert min(padded(700)) >= 700
    assert padded(10) == (64, 64)
