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


def test_a_recurrence_that_rounding_led_astray_gives_no_gradient(rng):
    """Conjugate gradients believe that they have converged, with a slope that is a tenth off."""
    for _ in range(6):
        left, right = (np.linalg.qr(rng.normal(size=shape))[0] for shape in ((20, 8), (8, 8)))
        A, slope = np.float32(left * np.geomspace(1, 1e-6, 8) @ right), rng.normal(size=8)

        def loss(b, A=A, slope=slope):
            fit = dx.Compose(dx.Shifted(dx.Huber(1e3), b), A)
            return dx.minimize(fit, jnp.zeros(8, b.dtype)).x @ np.float32(slope)

        found = jax.grad(loss)(np.float32(A @ rng.normal(size=8)))
        exact = np.linalg.pinv(np.float64(A)).T @ slope
        assert np.isnan(found).all() or np.abs(found - exact).max() < 0.01 * np.abs(exact).max()


def test_a_smooth_cotangent_is_not_taken_for_a_solved_system(rng):
    """The answer is the mean. Differences hardly see the ramp, and yet it must be averaged out."""
    image = np.float32(1e-3 * rng.normal(size=(128, 128)))
    ramp = np.float32(1 + np.linspace(0, 0.01, 128)[:, None] * np.ones(128))
    _, pullback = jax.vjp(lambda x: dx.solve(x, dx.TotalVariation(1.0), tol=1e-2).x, image)
    assert_allclose(pullback(ramp)[0], ramp.mean(), atol=1e-3)
