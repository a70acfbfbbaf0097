"""Every term, with a box and with weights, solves to CVXPY's answer with the right derivative."""

import jax
import numpy as np
import pytest
from catalogue import CASES
from numpy.testing import assert_allclose

import dykstax as dx
from dykstax._base.layout import Layout
from dykstax._terms.term import bind


def telling_problem(case, weights):
    """An x0 whose answer depends on both the box and the term, with that answer."""
    for x0 in case.points(20):
        x = case.minimizer(x0, weights=weights, boxed=True)[0]
        rivals = np.clip(x0, *case.box), case.minimizer(x0, weights=weights)[0]
        if all(np.abs(x - rival).max() > 0.01 for rival in rivals):
            return x0, x
    pytest.fail("the box or the term has no effect")


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", CASES, ids=lambda case: case.name)
def test_term_with_a_box_and_weights(case, rng):
    weights, cotangent = rng.uniform(0.3, 3, case.shape), rng.standard_normal(case.shape)
    x0, expected = telling_problem(case, weights)

    def loss(arguments, tol):
        x0, weights, box, parameters = arguments
        solution = dx.solve(x0, [case.make(*parameters), dx.Box(*box)], weights=weights, tol=tol)
        return (cotangent * solution.x).sum(), solution

    # One program serves the answer, the gradient and the finite differences.
    program = jax.jit(jax.value_and_grad(loss, has_aux=True))
    arguments = jax.tree.map(np.asarray, (x0, weights, case.box, case.parameters))

    (_, solution), gradient = program(arguments, 1e-8)
    assert solution.status == dx.Status.CONVERGED
    assert_allclose(solution.x, expected, atol=2e-5, rtol=0)

    leaves, structure = jax.tree.flatten(arguments)
    for index, slope in enumerate(jax.tree.leaves(gradient)):
        direction, h = rng.standard_normal(slope.shape), 1e-5
        losses = []
        for t in (h, -h):
            moved = [
                *leaves[:index],
                np.asarray(leaves[index] + t * direction),
                *leaves[index + 1 :],
            ]
            losses.append(program(structure.unflatten(moved), 1e-12)[0][0])
        difference = (losses[0] - losses[1]) / (2 * h)
        assert_allclose((slope * direction).sum(), difference, atol=1e-5, rtol=1e-5)


def _is_conic(case):
    layout = Layout.array(case.shape, jax.dtypes.canonicalize_dtype(float))
    return any(part.atom._traits.conic for part in bind(case.term(), layout)._parts(layout))


@pytest.mark.exhaustive
@pytest.mark.parametrize("case", [*filter(_is_conic, CASES)], ids=lambda case: case.name)
def test_a_conic_form_under_every_rule_is_the_term(case, rng):
    """Its prox is checked against CVXPY elsewhere, and has a derivative of its own."""
    x0, by, cotangent = rng.standard_normal((3, 2, *case.shape))

    def loss(prox, x0, by, scale, parameters):
        slices = dx.Along(case.make(*parameters), tuple(range(1, x0.ndim)))
        x = prox(x0, dx.Shifted(dx.Scaled(slices, scale), by))
        return (cotangent * x).sum(), x

    def inside(x0, term):
        return dx.solve(x0, term, method=dx.InteriorPoint(), weights=np.ones(x0.shape)).unwrap()

    def direct(x0, term):
        return dx.solve(x0, term, method=dx.Dykstra(), tol=1e-12).unwrap()

    arguments = jax.tree.map(np.asarray, (2 * x0, by, 0.7, case.parameters))
    gradient = jax.jit(jax.grad(loss, (1, 2, 3, 4), has_aux=True), static_argnums=0)
    found, expected = (jax.tree.leaves(gradient(own, *arguments)) for own in (inside, direct))
    for own, other in zip(found, expected, strict=True):
        assert_allclose(own, other, atol=1e-6, equal_nan=False)
