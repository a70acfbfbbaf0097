"""What every term promises. Each case compiles two programs, which all its checks share."""

import functools
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from catalogue import CASES
from numpy.testing import assert_allclose

import dykstax as dx
from dykstax._base.layout import Layout
from dykstax._terms.term import bind

ROWS = 8
STEPS = (0.05, 1.0, 7.0)


class Outcome(NamedTuple):
    x: np.ndarray
    value: np.ndarray  # at x
    value_at_input: np.ndarray
    pushed: np.ndarray  # the JVP
    pulled: tuple  # the VJP, for (v, step, parameters)
    curvature: tuple  # the JVP of the VJP


class Subject:
    """A case with its compiled programs. Arguments are ``(v, step, parameters)``, in rows."""

    def __init__(self, case):
        self.case = case
        self.rounding = 1e-6 if case.iterative else 1e-12
        self.traits = self.bound()._traits
        self.step_shape = case.shape if self.traits.separable else ()
        self.points = case.points(ROWS)
        self.cotangent = np.random.default_rng(2).standard_normal(self.points.shape)
        self._batched = jax.jit(jax.vmap(self._everything))
        self.single = jax.jit(self._alone)

    def bound(self):
        return bind(self.case.term(), Layout.array(self.case.shape, np.float64))

    def _prox(self, v, step, parameters):
        return self.case.make(*parameters).prox(v, step)

    def _everything(self, arguments, tangents, cotangent):
        def pulled_back(*arguments):
            x, pull = jax.vjp(self._prox, *arguments)
            return x, pull(cotangent)

        (x, pulled), (pushed, curvature) = jax.jvp(pulled_back, arguments, tangents)
        values = jax.vmap(self.case.make(*arguments[2]))(jnp.stack([x, arguments[0]]))
        return Outcome(x, *values, pushed, pulled, curvature)

    def _alone(self, v, step, parameters, dv):
        x, dx_ = jax.jvp(lambda v: self._prox(v, step, parameters), (v,), (dv,))
        return x, dx_, self.case.make(*parameters)(x)

    def arguments(self, v=None, step=1.0):
        def rows(value, shape):
            return np.broadcast_to(np.asarray(value, float), (ROWS, *shape))

        parameters = jax.tree.map(lambda p: rows(p, np.shape(p)), self.case.parameters)
        v = self.points if v is None else v
        return rows(v, self.case.shape), rows(step, self.step_shape), parameters

    def direction(self):
        """A random change of v, the step and every finite parameter."""
        rng = np.random.default_rng(3)
        return jax.tree.map(
            lambda a: np.isfinite(a) * rng.standard_normal(a.shape), self.arguments()
        )

    def along_input(self, dv):
        return (np.asarray(dv), *jax.tree.map(np.zeros_like, self.arguments()[1:]))

    def run(self, arguments, tangents=None):
        tangents = self.direction() if tangents is None else tangents
        return jax.tree.map(np.asarray, self._batched(arguments, tangents, self.cotangent))

    def at(self, v=None, step=1.0):
        return self.run(self.arguments(v, step))

    def jacobian(self, v, step=1.0):
        basis = np.eye(v.size + -v.size % ROWS, v.size).reshape(-1, ROWS, *v.shape)
        columns = [self.run(self.arguments(v, step), self.along_input(dv)).pushed for dv in basis]
        return np.reshape(columns, (-1, v.size))[: v.size]


def _marked(case):
    slow = case.iterative and case.name != "Polyhedron"
    return pytest.param(case, id=case.name, marks=[pytest.mark.exhaustive] * slow)


@pytest.fixture(scope="module", params=list(map(_marked, CASES)))
def subject(request):
    return Subject(request.param)


def dot(a, b):
    """The inner product of two pytrees, row by row."""
    pairs = zip(jax.tree.leaves(a), jax.tree.leaves(b), strict=True)
    return sum((u * v).reshape(ROWS, -1).sum(1) for u, v in pairs)


def all_finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def classes_in(term):
    children = jax.tree.leaves(term._flatten()[0], is_leaf=lambda n: isinstance(n, dx.Term))
    return {type(term)}.union(*(classes_in(c) for c in children if isinstance(c, dx.Term)))


def test_every_exported_term_has_a_case():
    exported = [getattr(dx, name) for name in dx.__all__]
    terms = {kind for kind in exported if isinstance(kind, type) and issubclass(kind, dx.Term)}
    assert terms.difference(*(classes_in(case.term()) for case in CASES)) == {dx.Term}


def test_prox_and_value_agree_with_cvxpy(subject):
    for row, step in enumerate(2 * STEPS):
        found = subject.at(step=step)
        x, value = subject.case.minimizer(subject.points[row], step)
        assert_allclose(found.x[row], x, atol=1e-6, rtol=0)
        assert_allclose(found.value[row], value, atol=1e-4, rtol=1e-5)


def test_prox_is_firmly_nonexpansive(subject):
    for step in STEPS:
        x = subject.at(step=step).x
        for shift in range(1, ROWS):
            moved, asked = (
                x - np.roll(x, shift, 0),
                subject.points - np.roll(subject.points, shift, 0),
            )
            assert np.all(dot(moved, moved) <= dot(moved, asked) + 100 * subject.rounding)


def test_prox_gives_a_subgradient_of_the_value(subject):
    for step in STEPS:
        found = subject.at(step=step)
        assert all_finite(found.value)
        slope = (subject.points - found.x) / step
        rivals = [(np.roll(found.x, k, 0), np.roll(found.value, k)) for k in range(1, ROWS)]
        for x, value in [*rivals, (subject.points, found.value_at_input)]:
            assert np.all(value >= found.value + dot(slope, x - found.x) - 1e3 * subject.rounding)


def test_derivatives_match_finite_differences(subject):
    arguments, direction = subject.arguments(step=0.8), subject.direction()
    h, tolerance = (1e-4, 1e-3) if subject.case.iterative else (1e-6, 1e-6)
    ahead, behind = (
        subject.run(jax.tree.map(lambda a, d, t=t: a + t * d, arguments, direction))
        for t in (h, -h)
    )
    slope, bend = jax.tree.map(
        lambda a, b: (a - b) / (2 * h), (ahead.x, ahead.pulled), (behind.x, behind.pulled)
    )
    found = subject.run(arguments)
    close = functools.partial(assert_allclose, atol=tolerance, rtol=tolerance)
    close(found.pushed, slope)
    close(dot(found.pulled, direction), dot(subject.cotangent, slope))
    jax.tree.map(close, found.curvature, bend)


def test_jacobian_is_symmetric_and_between_zero_and_identity(subject):
    v = subject.points[0]
    for point in (v, np.round(v), np.zeros_like(v), np.ones_like(v), subject.at().x[0]):
        jacobian = subject.jacobian(point)
        assert_allclose(jacobian, jacobian.T, atol=100 * subject.rounding, equal_nan=False)
        assert np.all(np.abs(np.linalg.eigvalsh(jacobian) - 0.5) <= 0.5 + 100 * subject.rounding)


def test_derivatives_are_finite_at_ties_zeros_and_boundaries(subject):
    for v in (np.round(subject.points), 0.0, 1.0, -1.0, subject.at().x):
        found = subject.at(v)
        assert all_finite((found.x, found.pushed, found.pulled, found.curvature))


@pytest.mark.parametrize("size", [1e-6, 1e6])
def test_scaled_input_satisfies_the_resolvent_identity(subject, size):
    """If x = prox(v, t), then x = prox(x + s·(v − x), s·t): this ties far inputs to near ones."""
    v = size * subject.points
    found = subject.at(v)
    assert all_finite((found.x, found.value, found.pushed, found.pulled))
    again = subject.at(found.x + (v - found.x) / size, 1 / size).x
    scale = np.abs(found.x).max() + np.abs(v).max()
    assert_allclose(again, found.x, rtol=0, atol=subject.rounding * scale * max(1, 1 / size))


@pytest.mark.parametrize("size", [1e-6, 1.0, 1e6])
def test_float32_alone_matches_float64_in_a_batch(subject, size):
    v, dv = np.float32(size * subject.points), subject.direction()[0]
    expected = subject.run(subject.arguments(v), subject.along_input(dv))
    tolerance = 2e-4 if subject.case.iterative else 1e-5
    for row in range(ROWS):
        x, pushed, value = subject.single(v[row], 1.0, subject.case.parameters, np.float32(dv[row]))
        assert x.dtype == pushed.dtype == value.dtype == np.float32
        assert all_finite((pushed, value))
        scale = max(np.abs(v[row]).max(), np.abs(expected.x[row]).max())
        assert_allclose(x, expected.x[row], rtol=0, atol=tolerance * scale)
        if size == 1:
            assert_allclose(pushed, expected.pushed[row], rtol=0, atol=20 * tolerance)


def test_extreme_steps(subject):
    steps = (0.0, 1e-30) if subject.case.iterative else (0.0, 1e-30, 1e12)
    found = [subject.at(step=step) for step in steps]
    assert_allclose(found[0].x, found[1].x, atol=100 * subject.rounding)
    if subject.traits.finite:
        assert_allclose(found[0].x, subject.points, atol=subject.rounding)
    v = np.float32(subject.points[0])
    for step, expected in zip(steps, found, strict=True):
        assert all_finite((expected.x, expected.value, expected.pushed, expected.pulled))
        x, pushed, value = subject.single(v, step, subject.case.parameters, v)
        assert all_finite((pushed, value))
        assert_allclose(x, expected.x[0], atol=1e-4 * max(1, np.abs(expected.x[0]).max()))


def test_nan_shows_and_stays_in_its_own_row(subject):
    v = subject.points.copy()
    v[0] = np.nan
    x = subject.at(v).x
    assert np.isnan(x[0]).any()
    assert_allclose(x[1:], subject.at().x[1:], atol=subject.rounding)


def test_traits_are_true(subject):
    traits, v, found = subject.traits, subject.points, subject.at()
    close = functools.partial(assert_allclose, atol=100 * subject.rounding)
    assert traits.set == (subject.case.penalty is None)
    if traits.set:
        close(subject.at(step=7.0).x, found.x)
        outside = dot(v - found.x, v - found.x) > 1e-10
        assert outside.any()
        assert np.array_equal(found.value_at_input, np.where(outside, np.inf, 0))
    if traits.finite:
        assert all_finite(found.value_at_input)
    if traits.bounded_below:
        assert np.all(subject.at(1e6 * v).value_at_input >= 0)
    if traits.separable:
        short = subject.cotangent > 0
        mixed = subject.at(step=np.where(short, 0.05, 1.0)).x
        close(mixed, np.where(short, subject.at(step=0.05).x, found.x))
        close(subject.at(np.where(short, v, 0)).x[short], found.x[short])
    if traits.affine or traits.quadratic:
        close(subject.at(3 * v - 2 * v[::-1]).x, 3 * found.x - 2 * found.x[::-1])
    if traits.quadratic:
        close(subject.bound()._gradient(jnp.asarray(found.x[0])), v[0] - found.x[0])
    if traits.point:
        close(found.x, found.x[::-1])
