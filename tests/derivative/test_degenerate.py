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
    """Either bound alone is at a kink, with slopes 0 and 1. Together they carry x along."""
    x0 = np.r_[2.0, rng.uniform(-0.9, 0.9, size - 1)]

    def first_entry(upper):
        twice = dx.Compose(dx.Box(upper=upper), lambda x: jnp.stack([x[0], x[0], x[1] + x[2]]))
        return dx.project(x0, [twice, dx.Box(-3.0, 3.0)])[0]

    upper = np.array([1.0, 1.0, 9.0])
    forward = [jax.jvp(first_entry, (upper,), (move,))[1] for move in np.eye(3)]
    for first, second, slack in (forward, jax.grad(first_entry)(upper)):
        assert_allclose([first + second, slack], [1, 0], atol=1e-6)
        assert min(first, second) >= -1e-6


def _gradients_of_fits(rng, condition, dtype):
    """For each of six least-squares fits, the relative error of its gradient in the targets."""

    @jax.jit
    @jax.grad
    def gradient(b, A, slope):
        fit = dx.Compose(dx.Shifted(dx.Huber(1e3), b), A)
        return dx.minimize(fit, jnp.zeros(8, dtype)).x @ slope

    for _ in range(6):
        left, right = (np.linalg.qr(rng.normal(size=shape))[0] for shape in ((20, 8), (8, 8)))
        A, slope = dtype(left * np.geomspace(1, 1 / condition, 8) @ right), rng.normal(size=8)
        found = gradient(dtype(A @ rng.normal(size=8)), A, dtype(slope))
        exact = np.linalg.pinv(np.float64(A)).T @ slope
        yield np.abs(found - exact) / np.abs(exact).max()


@pytest.mark.parametrize(
    ("dtype", "condition"),
    [pytest.param(np.float32, 1e2, marks=pytest.mark.defaults), (np.float64, 1e4)],
)
def test_a_badly_conditioned_fit_has_its_gradient(dtype, condition, rng):
    assert np.max(list(_gradients_of_fits(rng, condition, dtype))) < np.finfo(dtype).eps ** 0.4


@pytest.mark.defaults
def test_a_recurrence_that_rounding_led_astray_gives_no_wrong_gradient(rng):
    """Conjugate gradients believe that they have converged, with a slope that is a tenth off."""
    for errors in _gradients_of_fits(rng, 1e6, np.float32):
        assert np.isnan(errors).all() or errors.max() < 0.01


@pytest.mark.defaults
def test_a_smooth_cotangent_is_not_taken_for_a_solved_system(rng):
    """The answer is the mean. Differences hardly see the ramp, and yet it must be averaged out."""
    image = np.float32(1e-3 * rng.normal(size=(128, 128)))
    ramp = np.float32(1 + np.linspace(0, 0.01, 128)[:, None] * np.ones(128))
    _, pullback = jax.vjp(lambda x: dx.solve(x, dx.TotalVariation(1.0), tol=1e-2).x, image)
    assert_allclose(pullback(ramp)[0], ramp.mean(), atol=1e-3)
