"""With `smoothing`, x is exact and its derivative is that of the barrier problem."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.linalg
from numpy.testing import assert_allclose
from problems import solve_exactly

import dykstax as dx

WEIGHT = 0.05
ROWS = np.random.default_rng(1).normal(size=(5, 4))


def logs(*slacks):
    return -WEIGHT * sum(cp.sum(cp.log(slack)) for slack in slacks)


def _kink(z, least, most):
    t = cp.Variable(z.shape)
    return cp.sum((most + least) / 2 * z + (most - least) / 2 * t) + logs(t - z, t + z)


def _cone(x):
    return logs(x[-1:], x[-1:] - cp.quad_over_lin(x[:-1], x[-1]))


CASES = {  # a term, its barrier, and its equalities
    "box": (
        dx.Box([0, 0, -np.inf, 0.3], [1, np.inf, 0, 0.3]),
        lambda x: (logs(x[:2], 1 - x[0], -x[2]), [x[3] == 0.3]),
    ),
    "simplex": (dx.Simplex(), lambda x: (logs(x), [cp.sum(x) == 1])),
    "l1": (dx.L1Norm(1.5), lambda x: (_kink(x, -1.5, 1.5), [])),
    "cone": (dx.SecondOrderCone(), lambda x: (_cone(x), [])),
    "rows": (
        dx.Polyhedron(np.r_[ROWS, np.zeros((1, 4))], upper=[0.1] * 5 + [0]),
        lambda x: (logs(0.1 - ROWS @ x), []),
    ),
    "halfspaces": (
        dx.Sum([dx.Halfspace(row, 0.1) for row in ROWS]),
        lambda x: (logs(0.1 - ROWS @ x), []),
    ),
    "hinge": (dx.Compose(dx.Hinge(2.0), ROWS), lambda x: (_kink(ROWS @ x - 1, -2, 0), [])),
    "capped": (dx.CappedSimplex(1.0, 0.5), lambda x: (logs(x, 0.5 - x), [cp.sum(x) == 1])),
    "slices": (
        dx.Compose(dx.Along(dx.Simplex(), -1), lambda x: x.reshape(2, 2)),
        lambda x: (logs(x), [x[0] + x[1] == 1, x[2] + x[3] == 1]),
    ),
}


def _slope(central, step=1e-3):
    return (central(step) - central(-step)) / (2 * step)


@pytest.mark.parametrize(
    "name",
    [pytest.param(n, marks=[pytest.mark.exhaustive] * (i > 3)) for i, n in enumerate(CASES)],
)
def test_the_derivative_is_that_of_the_barrier_problem(name, rng):
    (term, barrier), x0, direction = CASES[name], np.array([2.5, -1, 0.7, -0.4]), rng.normal(size=4)

    def central(step):
        x = cp.Variable(4)
        cost, equalities = barrier(x)
        solve_exactly(
            cp.Problem(
                cp.Minimize(cp.sum_squares(x - x0 - step * direction) / 2 + cost), equalities
            )
        )
        return x.value

    @jax.jit
    def pushed(weight):
        return jax.jvp(lambda x0: dx.solve(x0, term, smoothing=weight).x, (x0,), (direction,))

    x, slope = pushed(WEIGHT)
    exact, sharp = jax.jvp(lambda x0: dx.solve(x0, term).x, (x0,), (direction,))
    assert_allclose(x, exact, atol=1e-12)
    assert_allclose(slope, _slope(central), atol=1e-5)
    assert np.abs(slope - sharp).max() > 1e-3
    assert_allclose(pushed(1e-9)[1], sharp, atol=1e-5)


@pytest.mark.exhaustive
def test_the_derivative_in_the_rows_of_a_program(rng):
    q, direction = 3 * rng.normal(size=4), rng.normal(size=ROWS.shape)

    def central(step):
        x = cp.Variable(4)
        barrier = logs(0.1 - (ROWS + step * direction) @ x)
        solve_exactly(cp.Problem(cp.Minimize(cp.sum_squares(x) / 2 + q @ x + barrier)))
        return x.value

    def solved(G):
        return dx.solve_qp(np.eye(4), q, G, 0.1, smoothing=WEIGHT).x

    assert_allclose(jax.jvp(solved, (ROWS,), (direction,))[1], _slope(central, 1e-4), atol=1e-4)


@pytest.mark.exhaustive
def test_a_linear_program_has_a_gradient_in_float32_and_a_failed_member_has_none(x64_off, rng):
    cost, direction = rng.normal(size=(2, 4))

    def loss(costs, budgets):
        def one(cost, budget):
            return dx.solve_qp(
                None, cost, A=np.ones(4), b=budget, lb=0.0, ub=1.0, smoothing=WEIGHT
            ).x

        return jnp.sum(jax.vmap(one)(costs, budgets) @ direction)

    def central(step):
        x = cp.Variable(4)
        objective = cp.Minimize((cost + step * direction) @ x + logs(x, 1 - x))
        solve_exactly(cp.Problem(objective, [cp.sum(x) == 2]))
        return x.value

    gradient = jax.jit(jax.grad(loss))(np.stack([cost, cost]), np.array([2.0, 5.0]))
    expected = _slope(central)  # the Jacobian is symmetric
    assert_allclose(gradient[0], expected, atol=2e-3 * np.abs(expected).max())
    assert not gradient[1].any()


def test_it_costs_nothing_until_it_is_differentiated():
    def size(**options):
        program = jax.jit(lambda x: dx.project(x, dx.Simplex(), **options)).lower(np.ones(4))
        return program.compile().as_text().count(" = ")

    assert size(smoothing=0.0) == size() == size(smoothing=0.1)
    with pytest.raises(ValueError, match="`smoothing` must be finite and not negative"):
        size(smoothing=-1.0)


@pytest.mark.exhaustive
def test_every_member_finds_its_centre_from_either_side(rng):
    """Shortest paths on a grid, at weights below and above the products that the steps start at."""
    grid, identity = np.arange(16).reshape(4, 4), np.eye(16)
    tails, heads = np.r_[grid[:, :-1], grid[:-1].T].ravel(), np.r_[grid[:, 1:], grid[1:].T].ravel()
    A, supply = (identity[tails] - identity[heads]).T, identity[0] - identity[-1]

    def slopes(cost, weight):
        return jax.jacobian(
            lambda q: dx.solve_qp(None, q, A=A, b=supply, lb=0.0, smoothing=weight).x
        )(cost)

    costs = np.exp(rng.normal(size=(200, 24)) * 10 ** rng.uniform(-1.5, 0, (200, 1)))
    weights = 10 ** rng.uniform(-2, 0, 200)
    basis = scipy.linalg.null_space(A)
    for found, cost, weight in zip(
        jax.jit(jax.vmap(slopes))(costs, weights), costs, weights, strict=True
    ):
        x = np.linalg.lstsq(A, supply)[0]  # the electrical flow, which is positive
        for _ in range(500):  # damped Newton steps on the barrier
            inverse = basis @ np.linalg.solve(basis.T / x**2 @ basis, basis.T)
            move = inverse @ (1 / x - cost / weight)
            x = x + move / (1 + (decrement := np.linalg.norm(move / x)))
            if decrement < 1e-10:
                break
        assert_allclose(found, -inverse / weight, atol=1e-5 * np.abs(inverse / weight).max())
