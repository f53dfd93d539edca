"""The native kernel takes the steps of the JAX form, which defines it."""

from functools import cache
from unittest import mock

import jax
import numpy as np
import pytest

from jaxsurv import native
from jaxsurv.numerics import Status, _cox, cox_data, fit_cox
from tests.native.cases import KINDS, case

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.skipif(bool(native.obstacle()), reason="No kernel is in use")]


@cache
def program(ties, fused):
    def fit(arrays, start):
        with mock.patch.object(_cox, "obstacle", lambda: None if fused else "it is being checked"):
            return fit_cox(cox_data(*arrays), start, ties)

    return jax.jit(fit)


def assert_same(fused, defined):
    """A fit that runs off to infinity stops where rounding says, so only its verdict is compared."""
    assert fused.status == defined.status
    np.testing.assert_array_equal(fused.informed, defined.informed)
    if defined.status == Status.CONVERGED or not np.any(defined.drift):
        for name in ("estimate", "covariance", "log_likelihood", "iterations"):
            np.testing.assert_allclose(getattr(fused, name), getattr(defined, name), 1e-9, 1e-9, err_msg=name)
    else:
        assert np.argmax(np.abs(fused.drift)) == np.argmax(np.abs(defined.drift))


def test_only_one_of_the_two_programs_calls_the_kernel():
    texts = [program("efron", fused).lower(*case(0, "plain", 61, 1)).compile().as_text() for fused in (True, False)]
    assert ["jaxsurv_fit_cox" in text for text in texts] == [True, False]


@pytest.mark.parametrize(
    ("rows", "terms", "ties"),
    [
        (61, 1, "efron"),
        (150, 5, "breslow"),
        *(
            pytest.param(*shape, marks=pytest.mark.long)
            for shape in [(7, 0, "efron"), (90, 2, "breslow"), (130, 4, "efron"), (259, 7, "efron"), (403, 19, "efron")]
        ),
    ],
)
def test_it_agrees_with_the_jax_form(rows, terms, ties):
    statuses = set()
    for kind in KINDS:
        for seed in range(12):
            arguments = case(seed, kind, rows, terms)
            fused = program(ties, True)(*arguments)
            assert_same(fused, program(ties, False)(*arguments))
            statuses.add(int(fused.status))
    assert statuses >= ({Status.CONVERGED, Status.SINGULAR} if terms else {Status.CONVERGED})


@pytest.mark.long
def test_a_fit_that_takes_two_cores_agrees_too():
    arguments = case(0, "entry", 45_001, 6)
    assert_same(program("efron", True)(*arguments), program("efron", False)(*arguments))


def test_what_is_absent_is_the_same_as_what_changes_nothing():
    (x, risk, counts, *neutral), start = case(0, "ties", 61, 3)
    fit = program("efron", True)
    assert_same(fit((x, risk._replace(entry=None), counts), start), fit((x, risk, counts, *neutral), start))


def test_nested_batches_share_some_arguments_and_not_others():
    cases = [case(seed, kind, 61, 3)[0] for seed, kind in enumerate(("plain", "ties", "strata"))]
    counts, fit = np.random.default_rng(0).poisson(1.0, (2, 61)).astype(float), program("efron", True)

    def one(arrays, counts):
        return fit((*arrays[:2], counts), np.zeros(3))

    stacked = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)
    batch = jax.vmap(jax.vmap(one, (None, 0)), (0, None))(stacked, counts)
    for i, j in np.ndindex(3, 2):
        for together, alone in zip(batch, one(cases[i], counts[j]), strict=True):
            np.testing.assert_array_equal(together[i, j], alone)


def test_a_derivative_is_that_of_the_jax_form():
    (x, risk, counts, weights, offset), start = case(0, "offset", 61, 1)

    def estimate(size):
        return program("efron", True)((x, risk, counts, weights, size * offset), start).estimate

    slope = (estimate(1 + 1e-5) - estimate(1 - 1e-5)) / 2e-5
    np.testing.assert_allclose(jax.jacfwd(estimate)(1.0), slope, rtol=1e-5)


@pytest.mark.parametrize("field", ["exit", "entry"])
@pytest.mark.parametrize("slot", [-1, 128, 2**31 - 1])
def test_a_row_outside_the_slots_is_not_read(field, slot):
    (x, risk, *others), start = case(0, "entry", 61, 1)
    getattr(risk, field)[-1] = slot
    assert program("efron", True)((x, risk, *others), start).status == Status.INVALID


def test_arrays_of_other_lengths_do_not_reach_it():
    (x, risk, counts, *_), start = case(0, "plain", 61, 1)
    with pytest.raises(ValueError, match="broadcast"):
        native.fit_cox(x, risk, counts[:-1], counts, None, start, 1e-12, efron=True, max_iterations=9)
