"""The float64 core of the interior-point method under every transformation, with x64 off."""

import functools

import jax
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
from numpy.testing import assert_allclose
from test_devices import WAYS, Devices

import dykstax as dx

pytestmark = [pytest.mark.exhaustive, pytest.mark.usefixtures("x64_off")]

SIZES = {"dense": 12, "sparse": 300}
either = pytest.mark.parametrize("size", SIZES.values(), ids=SIZES)


def rising(x0, step=0.0):
    """Each entry exceeds the one before by at least ``step``."""
    steps = scipy.sparse.diags([-1.0, 1.0], [0, 1], (len(x0) - 1, len(x0)), "csr")
    return dx.solve(x0, dx.Polyhedron(steps, lower=step), method=dx.InteriorPoint())


def expected(points, cost):
    """The projections, and the gradient of ``Σ cost·x``, which is its mean over each pool."""
    xs, slopes, width = [], [], points.shape[-1]
    for x0, own in zip(points.reshape(-1, width), cost.reshape(-1, width), strict=True):
        fit = scipy.optimize.isotonic_regression(x0)
        lengths = np.diff(fit.blocks)
        xs.append(fit.x)
        slopes.append(np.repeat(np.add.reduceat(own, fit.blocks[:-1]) / lengths, lengths))
    return np.reshape(xs, points.shape), np.reshape(slopes, points.shape)


def data(rng, *shape):
    points, cost = np.float32(rng.normal(size=(2, *shape)))
    return points + np.linspace(0, 3, shape[-1], dtype=np.float32), cost


def check(layer, points, cost):
    x, backward = jax.jit(lambda v: jax.vjp(layer, v))(points)
    found = x, *jax.jit(lambda own: own(cost))(backward)
    assert x.dtype == found[1].dtype == np.float32
    assert_allclose(found, expected(points, cost), atol=1e-5)


@either
def test_nested_batches_in_a_scan_under_a_checkpoint(size, rng):
    @jax.checkpoint
    def step(carry, points):
        return carry, jax.vmap(jax.vmap(lambda x0: rising(x0).x))(points)

    check(lambda points: jax.lax.scan(step, None, points)[1], *data(rng, 2, 3, 7, size))


def test_nested_batches_over_different_arguments(rng):
    points, steps = data(rng, 3, 12)[0], np.float32([0, 0.1])
    found = jax.vmap(jax.vmap(rising, (0, None)), (None, 0))(points, steps).x
    ramps = np.multiply.outer(steps, np.arange(12))[:, None]
    assert_allclose(found, expected(points - ramps, points - ramps)[0] + ramps, atol=1e-5)


@either
@pytest.mark.parametrize("way", WAYS)
def test_a_sharded_batch(way, size, rng):
    devices, (points, cost) = Devices(way), data(rng, 6, size)
    given = devices.put(points, "d"), np.float32(0)
    solution, (slopes, _) = devices.run(devices.batched(rising), cost, *given)
    assert_allclose((solution.x, slopes), expected(points, cost), atol=1e-5)
    assert devices.is_split(solution.x, "d") and devices.is_split(slopes, "d")


@either
def test_an_export_for_any_batch_size_and_platform(size, rng):
    def layer(points, cost):
        x, backward = jax.vjp(jax.vmap(lambda x0: rising(x0).x), points)
        return x, *backward(cost)

    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape(f"batch, {size}"), np.float32)
    exported = jax.export.export(jax.jit(layer), platforms=["cpu", "cuda", "tpu"])(kind, kind)
    given = data(rng, 5, size)
    assert_allclose(exported.call(*given), expected(*given), atol=1e-5)


def in_cones(x0, shift, method=None):
    """A cone of every kind, each on its own entries, so that their own proxes are the answer."""
    terms = [
        dx.On(dx.ExponentialCone(), np.s_[:3]),
        dx.On(dx.PowerCone(0.3), np.s_[3:6]),
        dx.On(dx.L2Ball(1 + shift), np.s_[6:12]),
        dx.On(dx.PSDCone(shift), np.arange(12, 16).reshape(2, 2)),
    ]
    if method is not None:
        return dx.solve(x0, terms, method=method).x
    return functools.reduce(lambda x, term: term.prox(x), terms, x0)


def _by_proxes(points, cost):
    x, backward = jax.vjp(jax.vmap(in_cones, (0, None)), points, np.float32(0.1))
    return x, *backward(cost)


@pytest.mark.parametrize("way", ["explicit", "explicit, shard_map"])
def test_a_sharded_batch_of_cone_programs(way, rng):
    devices, (points, cost) = Devices(way), np.float32(rng.normal(size=(2, 6, 16)))
    layer = devices.batched(functools.partial(in_cones, method=dx.InteriorPoint()))
    x, slopes = devices.run(layer, cost, devices.put(points, "d"), np.float32(0.1))
    for own, other in zip((x, *slopes), _by_proxes(points, cost), strict=True):
        assert_allclose(own, other, atol=1e-4, equal_nan=False)


def test_an_export_of_cone_programs_for_any_batch_size_and_platform(rng):
    def layer(points, cost):
        x, backward = jax.vjp(jax.vmap(lambda x0: in_cones(x0, 0.1, dx.InteriorPoint())), points)
        return x, *backward(cost)

    kind = jax.ShapeDtypeStruct(jax.export.symbolic_shape("batch, 16"), np.float32)
    exported = jax.export.export(jax.jit(layer), platforms=["cpu", "cuda", "tpu"])(kind, kind)
    given = np.float32(rng.normal(size=(2, 5, 16)))
    assert_allclose(exported.call(*given), _by_proxes(*given)[:2], atol=1e-4, equal_nan=False)
