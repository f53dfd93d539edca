"""The native sums over dropouts are those of the JAX form, which defines them."""

from functools import partial

import jax
import numpy as np
import pytest

from jaxsurv import native
from jaxsurv.numerics import _decay
from tests.native.cases import dropout_case

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.skipif(bool(native.obstacle()), reason="No kernel is in use")]


@pytest.mark.parametrize("by_slot", [True, False])
@pytest.mark.parametrize("failing", [True, False])
def test_it_agrees_with_the_jax_form(failing, by_slot):
    fused, defined = (partial(form, failing=failing, by_slot=by_slot) for form in (native.decay_sums, _decay._at_nodes))
    for seed, span in enumerate([0, 1, 5, 20, 45] * 3):
        nodes = dropout_case(seed, 53, 71, span)
        values = np.random.default_rng(seed).normal(size=(2, 53 if by_slot else 71, 3))
        for together, alone in zip(jax.vmap(fused, (None, 0))(nodes, values), values, strict=True):
            np.testing.assert_allclose(together, defined(nodes, alone), 1e-9, 1e-9)


def test_values_of_another_length_do_not_reach_it():
    with pytest.raises(ValueError, match="reshape"):
        native.decay_sums(dropout_case(0, 53, 71, 1), np.ones((52, 1)), failing=True, by_slot=True)
