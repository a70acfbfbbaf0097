"""Small programs of the kinds that users bring and that quick steps cannot finish."""

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import pytest
import scipy.optimize
import scipy.sparse
import scipy.special
from numpy.testing import assert_allclose, assert_array_equal
from problems import solve_exactly
from sklearn.datasets import load_breast_cancer

import dykstax as dx
from dykstax.cvxpy import CvxpyLayer

ACCURACY = {np.float64: 1e-6, np.float32: 1e-4}
pytestmark = [
    pytest.mark.exhaustive,
    pytest.mark.parametrize(
        "dtype", [np.float64, pytest.param(np.float32, marks=pytest.mark.defaults)]
    ),
]


def through_a_layer(problem, parameter, variable, values, dtype):
    (x,), found = CvxpyLayer(problem, [parameter], [variable]).solve(dtype(values))
    assert_array_equal(found.status, dx.Status.CONVERGED)
    return np.float64(x), found.value


def test_the_relaxed_power_flow_of_a_radial_feeder(dtype, rng):
    """Along a chain of lines the relaxation is exact, so sweeps of the true equations solve it."""
    lines = 60
    resistance, loads = 10 ** rng.uniform(-4.5, -3, lines), rng.uniform(0.01, 0.3, (3, lines))
    (flow, current, voltage), demand = (cp.Variable(lines) for _ in range(3)), cp.Parameter(lines)
    sending, losses = cp.hstack([1, voltage[:-1]]), cp.multiply(resistance, current)
    sets = [
        flow == demand + losses + cp.hstack([flow[1:], 0]),
        voltage == sending - cp.multiply(resistance, 2 * flow - losses),
        cp.SOC(current + sending, cp.vstack([2 * flow, current - sending])),
        voltage >= 0.5,
    ]
    found, _ = through_a_layer(cp.Problem(cp.Minimize(flow[0]), sets), demand, flow, loads, dtype)
    lost = 0 * loads
    for _ in range(100):
        flows = np.cumsum((loads + lost)[:, ::-1], axis=1)[:, ::-1]
        drops = resistance * (2 * flows - lost)
        lost = resistance * flows**2 / (1 - np.cumsum(drops, axis=1) + drops)
    assert_allclose(found, flows, atol=ACCURACY[dtype])


def test_an_entropy_in_large_units(dtype, rng):
    C, targets = rng.uniform(size=(150, 8)), rng.uniform(1000, 9000, (4, 8))
    weights, target = cp.Variable(150), cp.Parameter(8, nonneg=True)
    cost = cp.sum(cp.kl_div(C.T @ weights, target))
    problem = cp.Problem(cp.Minimize(cost), [weights >= 1, weights <= 100])
    for r, own in zip(
        through_a_layer(problem, target, weights, targets, dtype)[0], targets, strict=True
    ):
        slopes = C @ np.log(r @ C / own)
        assert_allclose(r, np.clip(r - slopes, 1, 100), atol=ACCURACY[dtype])


def test_a_log_sum_exp_of_a_thousand_rows(dtype, rng):
    A, offsets = rng.normal(size=(1000, 9)), rng.normal(size=(3, 1000)) * np.c_[[0.1, 1, 10]]
    x, b = cp.Variable(9), cp.Parameter(1000)
    problem = cp.Problem(cp.Minimize(cp.log_sum_exp(A @ x + b) + 1e-4 * cp.norm1(x)))
    found, _ = through_a_layer(problem, b, x, offsets, dtype)
    moved = found - scipy.special.softmax(found @ A.T + offsets, axis=1) @ A
    assert_allclose(found, moved - np.clip(moved, -1e-4, 1e-4), atol=ACCURACY[dtype] / 10)


def test_a_portfolio_with_costs_of_trading(dtype, rng):
    weights, forecast = cp.Variable((3, 10)), cp.Parameter((3, 10))
    trades = cp.abs(weights - cp.vstack([np.full((1, 10), 0.1), weights[:-1]]))
    costs = cp.sum(5e-4 * trades + 2e-3 * cp.power(trades, 1.5, approx=False))
    risk = cp.sum_squares(weights @ (0.02 * rng.normal(size=(10, 12))))
    sets = [cp.sum(weights, axis=1) == 1, cp.norm1(weights, axis=1) <= 1.6]
    problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(forecast, weights)) - risk - costs), sets)
    forecasts = 1e-3 * rng.normal(size=(4, 3, 10))
    found, _ = through_a_layer(problem, forecast, weights, forecasts, dtype)
    for x, forecast.value in zip(found, forecasts, strict=True):
        solve_exactly(problem)
        assert_allclose(x, weights.value, atol=10 * ACCURACY[dtype])


def test_groups_of_raw_features_as_a_list(dtype):
    features, labels = load_breast_cancer(return_X_y=True)
    A, groups = np.c_[features, np.ones(len(labels))], np.arange(30).reshape(3, 10)
    terms = [dx.LeastSquares(A, labels), *(dx.On(dx.L2Norm(1e4), own) for own in groups)]
    found = dx.minimize(terms, np.zeros(31, dtype))
    x = np.float64(found.unwrap())
    forces, kept = ((labels - A @ x) @ A)[groups], x[groups].any(axis=1)
    assert kept.tolist() == [False, False, True]
    assert_allclose(
        forces[2], 1e4 * x[groups[2]] / np.linalg.norm(x[groups[2]]), atol=1e4 * ACCURACY[dtype]
    )
    assert np.linalg.norm(forces[:2], axis=1).max() < 1e4
    assert_allclose(found.value, 36.6137, rtol=1e-5)


def test_a_start_that_no_force_can_brake(dtype):
    def defects(plan):
        place, speed = plan["states"].T
        steps = jnp.stack(
            [jnp.diff(place) - 0.1 * speed[:-1], jnp.diff(speed) - 0.1 * plan["forces"]]
        )
        return jnp.append(plan["states"][0], steps)

    def status(speed):
        terms = [
            dx.SquaredL2(),
            dx.Compose(dx.Box(0.0, 0.0), defects, -jnp.zeros(62, dtype).at[1].set(speed)),
            dx.On(dx.Box(-0.8, 0.8), "states", np.s_[1:, 1]),
            dx.On(dx.Box(-1.0, 1.0), "forces"),
        ]
        origin = {"states": np.zeros((31, 2), dtype), "forces": np.zeros(30, dtype)}
        return dx.minimize(terms, origin).status

    speeds = np.linspace(-5, 5, 32, dtype=dtype)
    expected = np.where(np.abs(speeds) > 0.9, dx.Status.INFEASIBLE, dx.Status.CONVERGED)
    assert_array_equal(jax.vmap(status)(speeds), expected)


def test_a_huge_entry_excuses_no_other_row(dtype, rng):
    size = 600
    rows = scipy.sparse.diags([1.0, rng.uniform(0.5, 2, size - 2)], [1, 2], (size - 2, size), "csr")
    cost, needs = np.r_[-1e-8, rng.uniform(1, 2, size - 1)], rng.uniform(1, 60, size - 2)
    terms = [dx.Linear(cost), dx.Polyhedron(rows, lower=needs), dx.Box(0.0, 3e8)]
    x = np.float64(dx.minimize(terms, np.zeros(size, dtype)).unwrap())
    least = scipy.optimize.linprog(cost[1:], -rows[:, 1:], -needs).fun
    assert np.all(rows @ x >= needs * (1 - ACCURACY[dtype]))
    assert_allclose(cost @ x, least - 3, rtol=ACCURACY[dtype])


def test_two_discs_that_only_touch(dtype):
    """No multipliers exist. x is found to about the root of the violation that is let pass."""
    discs = [dx.L2Ball(1.0, np.array([side, 0.0])) for side in (-1, 1)]
    for method in (None, dx.InteriorPoint()):
        found = dx.solve(dtype([0.3, 1]), discs, method=method)
        assert int(found.status) in (dx.Status.CONVERGED, dx.Status.MAX_SWEEPS)
        assert np.abs(found.x).max() < ACCURACY[dtype] ** 0.5
