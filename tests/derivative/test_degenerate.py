"""Derivatives where multipliers are not unique."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import dykstax as dx

pytestmark = pytest.mark.exhaustive


@pytest.mark.parametrize("size", [5, 100, 600], ids=["exact", "factored", "unfactored"])
def test_two_equal_bounds_share_a_move_of_one(size, rng):
    x0 = np.r_[2.0, rng.uniform(-0.9, 0.9, size - 1)]

    def first_entry(upper):
        twice = dx.Compose(dx.Box(upper=upper), lambda x: jnp.stack([x[0], x[0], x[1] + x[2]]))
        return dx.project(x0, [twice, dx.Box(-3.0, 3.0)])[0]

    _, slope = jax.jvp(first_entry, (np.array([1.0, 1.0, 9.0]),), (np.eye(3)[0],))
    assert_allclose(slope, 0.5, atol=1e-6)
