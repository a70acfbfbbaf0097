"""Seeded quadratic programs of one shape, each awkward in its own way, with a planted answer."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

import dykstax as dx

SIZE, HEIGHT = 8, 20


class Program(NamedTuple):
    """Minimize ``½ xᵀPx + qᵀx`` with ``G x ≤ h``."""

    P: np.ndarray
    q: np.ndarray
    G: np.ndarray
    h: np.ndarray

    def value(self, x):
        return x @ self.P @ x / 2 + self.q @ x


class Planted(NamedTuple):
    program: Program
    status: dx.Status
    x: np.ndarray  # a minimizer, if there is one
    unique: bool
    y: np.ndarray | None = None  # multipliers at x


def hessian(rng, rank):
    root = rng.normal(size=(SIZE, rank))
    return root @ root.T / SIZE + 0.05 * (rank == SIZE) * np.eye(SIZE)


def plain(rng, G, slack, y):
    pass


def dependent(rng, G, slack, y):
    G[4], G[5], G[6] = G[0], 3 * G[1], G[0] + 2 * G[2]
    slack[4:7] = 0


def one_vertex(rng, G, slack, y):
    """Fourteen rows through x, which leave an interior."""
    G[:14] *= np.sign(G[:14] @ rng.normal(size=SIZE))[:, None]
    slack[:14], y[:14] = 0, rng.uniform(0.2, 1, 14) * (rng.uniform(size=14) < 0.8)


def paired(rng, G, slack, y):
    """Equalities, each written as two inequalities."""
    G[4:8], slack[4:8] = -G[:4] * rng.choice([1, 0.3], (4, 1)), 0


def zero_rows(rng, G, slack, y):
    G[10:15], slack[10:13] = 0, 0


def with_bounds(rng, G, slack, y):
    G[2:10], G[10:18] = np.eye(SIZE), -np.eye(SIZE)


ROWS = (plain, dependent, one_vertex, paired, zero_rows, with_bounds)
RANKS = (SIZE, 5, 1, 0)


def solvable(rng, shape_rows, rank):
    P, G, x = hessian(rng, rank), rng.normal(size=(HEIGHT, SIZE)), rng.normal(size=SIZE)
    slack, y = rng.uniform(0.1, 2, HEIGHT), np.zeros(HEIGHT)
    slack[:4], y[:4] = 0, rng.uniform(0.2, 1, 4)
    shape_rows(rng, G, slack, y)
    unique = np.linalg.svd(np.vstack([P, G[y > 0]]), compute_uv=False)[SIZE - 1] > 0.03
    program = Program(P, -P @ x - y @ G, G, G @ x + slack)
    return Planted(program, dx.Status.CONVERGED, x, unique, y)


def infeasible(rng, shape_rows, rank):
    """The last row contradicts a positive combination of the first three."""
    (P, q, G, h), _, x, *_ = solvable(rng, shape_rows, rank)
    mix = rng.uniform(0.3, 1, 3)
    G[-1], h[-1] = -mix @ G[:3], -mix @ h[:3] - 10 ** rng.uniform(-2, 0)
    return Planted(Program(P, q, G, h), dx.Status.INFEASIBLE, x, False)


def unbounded(rng, shape_rows, rank):
    """Rows are turned so that they allow a flat direction, and the cost is tilted along it."""
    (P, q, G, h), _, x, *_ = solvable(rng, shape_rows, min(rank, SIZE - 1))
    flat = scipy.linalg.null_space(P, rcond=1e-10)
    ray = flat @ rng.normal(size=flat.shape[1])
    ray, slack = ray / np.linalg.norm(ray), h - G @ x
    G[:8] -= np.outer(G[:8] @ ray, ray)
    G[8:] *= -np.sign(G[8:] @ ray)[:, None]
    q = q - (q @ ray + rng.uniform(0.1, 1)) * ray
    return Planted(Program(P, q, G, G @ x + slack), dx.Status.UNBOUNDED, x, False)


def draw(seed, count):
    """Every outcome, kind of rows and rank in turn, with a name for each."""
    rng, outcomes = np.random.default_rng(seed), (solvable, solvable, infeasible, unbounded)
    kinds = [(outcome, rows, rank) for outcome in outcomes for rows in ROWS for rank in RANKS]
    for index in range(count):
        outcome, rows, rank = kinds[index % len(kinds)]
        yield f"{outcome.__name__}, {rows.__name__}, rank {rank}", outcome(rng, rows, rank)
