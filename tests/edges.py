"""Problems at the edge of what the methods can do, posed and judged as in the soak."""

import awkward
import jax.numpy as jnp
import numpy as np
from scipy.special import expit
from soak import SIZE, Case

import dykstax as dx

ORDER = 6
MATRICES = dx.Compose(dx.PSDCone(), lambda entries: entries.reshape(ORDER, ORDER))


def _opposed(p, least_power):
    """Two unit normals that nearly cancel, and so need large multipliers."""
    axis, side = np.linalg.qr(p.rng.normal(size=(p.z.size, 2)))[0].T
    angle = 10 ** p.rng.uniform(least_power, -1)
    p.force += side
    return np.stack([np.cos(angle) * sign * axis + np.sin(angle) * side for sign in (1, -1)])


def _error_in_value(program, minimizer):
    """How far a point is outside the rows, or from the least value, against its own size."""

    def error(z):
        gap = abs(program.value(z) - program.value(minimizer))
        return np.max(np.r_[program.G @ z - program.h, gap]) / max(1, np.abs(z).max())

    return error


def narrow_lens(pose):
    p = pose(uniform=True)
    balls = [dx.L2Ball(p.units, p.units * (p.z - normal)) for normal in _opposed(p, -2)]
    return p.prox(*balls, p.box())


def narrow_wedge(pose):
    p = pose()
    G = _opposed(p, -2.5)
    return p.prox(dx.Polyhedron(G / p.units, upper=G @ p.z), p.rows(10, 3))


def ball_at_the_origin(pose):
    p = pose(uniform=True)
    p.z = 0 * p.z
    return p.minimum(p.ball(), p.plane())


def cone_at_the_origin(pose):
    p = pose()
    p.z = 0 * p.z
    return p.minimum(p.quadratic(), p.cone(), p.rows(4, 2))


def sparse_linear_program(pose):
    """Sixty rows pass through a vertex in R⁴⁰, and multipliers and slacks span three decades."""
    p = pose((40,))
    G = p.rng.normal(size=(120, 40)) * 10 ** p.rng.uniform(-1, 1, (120, 40))
    G *= p.rng.uniform(size=G.shape) < 0.1
    G[:40] += np.diag(np.abs(G[:40]).sum(1) / 2 + 0.1)
    p.force += 10 ** p.rng.uniform(-3, 0, 40) @ G[:40]
    slack = 10 ** p.rng.uniform(-3, 0, 120) * (np.arange(120) >= 60)
    return p.minimum(dx.Polyhedron(G / p.units, upper=G @ p.z + slack))


def semidefinite_program(pose):
    p = pose()
    basis = np.linalg.qr(p.rng.normal(size=(ORDER, ORDER)))[0]
    spectrum = 10 ** p.rng.uniform(-3, 0, ORDER)
    primal, dual = (basis[:, k] * spectrum[k] @ basis[:, k].T for k in (slice(2), slice(2, None)))
    F = p.rng.normal(size=(ORDER, ORDER, SIZE)) / ORDER
    F += F.transpose(1, 0, 2)
    p.force -= np.tensordot(dual, F, 2)
    offset = (primal - F @ p.z).ravel()
    return p.minimum(dx.Compose(MATRICES, F.reshape(-1, SIZE) / p.units, offset))


def awkward_program(pose):
    p = pose()
    outcome = p.rng.choice([awkward.solvable, awkward.infeasible, awkward.unbounded])
    case = outcome(p.rng, p.rng.choice(awkward.ROWS), p.rng.choice(awkward.RANKS))
    (P, q, G, h), scales = case.program, p.row_scales(awkward.HEIGHT)
    terms = [
        dx.Quadratic(p.cost * P / np.outer(p.units, p.units), p.cost * q / p.units),
        dx.Polyhedron(scales[:, None] * G / p.units, upper=scales * h),
    ]
    z, error = case.x if case.unique else None, _error_in_value(case.program, case.x)
    return Case(terms, p.units, z, 0 * p.z, status=case.status, error=error)


def chain_without_a_matrix(pose):
    p = pose((300,), uniform=True)
    jumps = p.rng.uniform(size=299) < 0.03
    p.z = np.cumsum(np.r_[0, jumps]) / 9
    p.force += np.diff(np.r_[0, p.multipliers(299) * ~jumps, 0])
    return p.prox(dx.Compose(dx.NonNegative(), jnp.diff))


def nearly_dependent_rows(pose):
    """The minimizer is too badly conditioned to compare, so its value and its rows count."""
    p = pose()
    G, root = p.rng.normal(size=(20, SIZE)), p.rng.normal(size=(SIZE, p.rng.integers(1, SIZE + 1)))
    G[4:8] = G[:4] * p.rng.choice([-1, 1], (4, 1)) + 10 ** p.rng.uniform(-7, -1) * G[4:8]
    G[8] = G[0] + G[5]
    slack = np.r_[np.zeros(4), np.full(5, 1e-6), p.rng.uniform(0.1, 1, 11)]
    root *= 10 ** p.rng.uniform(-2, 0, (SIZE, 1))
    p.force += root @ root.T @ p.z + p.multipliers(4) @ G[:4]
    quadratic = dx.Quadratic(p.cost * root @ root.T / np.outer(p.units, p.units))
    program = awkward.Program(root @ root.T, -p.force, G, G @ p.z + slack)
    case = p.minimum(quadratic, dx.Polyhedron(G / p.units, upper=program.h))
    return case._replace(z=None, error=_error_in_value(program, p.z))


def sparse_contradiction(pose):
    p = pose()
    G = p.rng.integers(-2, 3, (30, SIZE)) * (p.rng.uniform(size=(30, SIZE)) < 0.3)
    G = G * p.row_scales(30, 1)
    h, mix = G @ p.z, p.multipliers(4) / (1e-3 + np.abs(G[:4]).sum(1))
    G[-1], h[-1] = -mix @ G[:4], -mix @ h[:4] - 0.1
    terms = [dx.Linear(p.rng.normal(size=SIZE) / p.units), dx.Polyhedron(G / p.units, upper=h)]
    return Case(terms, p.units, None, 0 * p.z, status=dx.Status.INFEASIBLE)


def many_equalities(pose):
    p = pose()
    return p.projection(p.rows(20, 2), *(p.plane() for _ in range(5)))


def vertex_in_a_wedge(pose):
    p = pose()
    G = _opposed(p, -4)
    wedge, rows = dx.Polyhedron(G / p.units, upper=G @ p.z), p.rows(12, 6)
    active = np.vstack([G, np.asarray(rows.A)[:6] * p.units])
    moves = np.abs(np.linalg.inv(active)) @ np.abs(active) @ np.abs(p.z)
    return p.minimum(wedge, rows)._replace(condition=moves.max())


def box_and_uneven_plane(pose):
    p = pose((200,), uniform=True)
    p.force += (a := p.rng.uniform(size=200) ** 4)
    return p.projection(p.box(190), dx.Hyperplane(a, p.units * a @ p.z))


def large_logistic(pose):
    p = pose((300,))
    A, features, _ = p.design(900)
    p.force -= expit(-A @ p.z) @ A / 100
    return p.minimum(dx.Compose(dx.Logistic(p.cost / 100), features), p.box(100))
