"""The native draws of donors are those of the JAX form, which defines them."""

from functools import partial
from unittest import mock

import jax
import numpy as np
import pytest

from jaxsurv import native
from jaxsurv.numerics._donors import draw_until_settled
from tests.native.cases import DONOR_KINDS, donor_case

pytestmark = [pytest.mark.usefixtures("x64"), pytest.mark.skipif(bool(native.obstacle()), reason="No kernel is in use")]


@pytest.mark.parametrize(("rows", "neighbors"), [(1, 1), (7, 10), (83, 1), (83, 10), (83, 40)])
def test_it_agrees_with_the_jax_form(rows, neighbors):
    cases = [donor_case(seed, rows, kind) for seed in range(6) for kind in DONOR_KINDS]
    batch = jax.tree.map(lambda *leaves: np.stack(leaves), *cases)

    def drawn():
        program = jax.jit(jax.vmap(partial(draw_until_settled, neighbors=neighbors))).lower(*batch)
        return "jaxsurv_draw_donors" in program.as_text(), program.compile()(*batch)

    is_native, fused = drawn()
    with mock.patch.object(native, "obstacle", lambda: "it is turned off"):
        still_native, defined = drawn()
    assert is_native and not still_native
    np.testing.assert_array_equal(fused.donor, defined.donor)
    np.testing.assert_allclose(fused.size, defined.size, 1e-9)
    np.testing.assert_allclose(fused.radius, defined.radius, 1e-9)
    assert rows == 1 or (fused.donor >= 0).any()
