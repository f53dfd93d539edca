"""Efron's sums in closed form, against adding them term by term."""

import numpy as np

from jaxsurv.numerics._cox import tie_sums


def test_closed_form(x64):
    counts = np.repeat([1, 2, 7, 8, 9, 10, 30, 1000, 50_000], 4)
    dying = np.tile([1e-6, 0.2, 2.9, 3.0], 9)
    ours = np.array(tie_sums(np.full(counts.size, 3.0), dying, counts.astype(float), "efron"))
    for column, count, total in zip(ours.T, counts, dying, strict=True):
        share = np.arange(1, count + 1) / count
        terms = 3.0 - total + share * total
        plain = np.sum([np.log(terms), 1 / terms, terms**-2, share / terms, share / terms**2], axis=1)
        np.testing.assert_allclose(column[:3], plain[:3], rtol=1e-11)
        # The last two lose digits when the events hold a tiny share of the risk, and are then multiplied by it.
        np.testing.assert_allclose(column[3:] * total, plain[3:] * total, rtol=1e-11, atol=1e-14 * count)
