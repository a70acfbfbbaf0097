"""Seeded sparse programs on one pattern, so that one compiled solver takes them all."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import scipy.sparse
from jax.experimental.sparse import BCOO

import dykstax as dx

SIZE, HEIGHT, EQUALITIES = 300, 240, 60


def _pattern():
    """Rows of four nearby entries, and a dense row. The last three repeat the first three."""
    rng = np.random.default_rng(0)
    near = [np.sort(rng.choice(12, 4, replace=False)) + row for row in range(HEIGHT - 4)]
    columns = [*near, np.arange(SIZE), *near[:3]]
    return np.repeat(np.arange(HEIGHT), list(map(len, columns))), np.concatenate(columns)


ROWS, COLUMNS = _pattern()
CHAIN = np.c_[np.r_[0:SIZE, 1:SIZE, 0 : SIZE - 1], np.r_[0:SIZE, 0 : SIZE - 1, 1:SIZE]]
INDICES = jnp.asarray(np.c_[ROWS, COLUMNS], np.int32), jnp.asarray(CHAIN, np.int32)


class Program(NamedTuple):
    """Minimize ``½ xᵀPx + qᵀx`` with ``lower ≤ A x ≤ upper`` and ``lb ≤ x ≤ ub``."""

    P: np.ndarray  # the stored entries, like A
    q: np.ndarray
    A: np.ndarray
    lower: np.ndarray
    upper: np.ndarray
    lb: np.ndarray
    ub: np.ndarray

    def matrices(self):
        P = scipy.sparse.csc_matrix((self.P, CHAIN.T), (SIZE, SIZE))
        return P, scipy.sparse.csc_matrix((self.A, (ROWS, COLUMNS)), (HEIGHT, SIZE))

    def value(self, x):
        return x @ self.matrices()[0] @ x / 2 + self.q @ x


def solve(program, indices=INDICES, **options):
    A = BCOO((program.A, indices[0]), shape=(HEIGHT, SIZE))
    terms = [
        dx.Quadratic(BCOO((program.P, indices[1]), shape=(SIZE, SIZE)), program.q),
        dx.Polyhedron(A, program.lower, program.upper),
        dx.Box(program.lb, program.ub),
    ]
    return dx.minimize(terms, jnp.zeros_like(program.q), **options)


def stacked(programs, dtype=np.float64):
    return jax.tree.map(lambda *own: np.stack(own).astype(dtype), *programs)


def _sides(rng, image, y, touching):
    """Bounds at which these multipliers are optimal. Others touch, lie off, or are missing."""
    rooms = rng.choice([0, 1, np.inf], (2, len(y)), p=[touching, 0.7 - touching, 0.3])
    rooms *= rng.uniform(0.1, 1, rooms.shape)
    return image - np.where(y < 0, 0, rooms[0]), image + np.where(y > 0, 0, rooms[1])


def planted(rng, curved=1.0, touching=0.0):
    """A program and a minimizer. ``curved`` is the share of the variables that P reaches."""
    reached = rng.uniform(size=SIZE) < curved
    links = rng.uniform(-0.4, 0.4, SIZE - 1) * reached[1:] * reached[:-1]
    P, A = np.r_[rng.uniform(1, 2, SIZE) * reached, links, links], rng.normal(size=len(ROWS))
    x = rng.normal(size=SIZE)
    y, z = (
        rng.choice([-1, 1], n) * rng.uniform(0.2, 1, n) * (rng.uniform(size=n) < 0.1)
        for n in (HEIGHT, SIZE)
    )
    y[-3:] = 0
    if touching:
        A[-12:] = 2 * A[:12]
    hessian, rows = Program(P, x, A, y, y, z, z).matrices()
    lower, upper = _sides(rng, rows @ x, y, touching)
    equal = slice(0, 3 * EQUALITIES, 3)
    lower[equal] = upper[equal] = (rows @ x)[equal]
    q = -hessian @ x - rows.T @ y - z
    return Program(P, q, A, lower, upper, *_sides(rng, x, z, touching)), x


def in_units(rng, program, x):
    """The same, with variables that span 10⁴, rows 10⁶, and an objective of any size."""
    units, scales = 10 ** rng.uniform(-2, 2, SIZE), 10 ** rng.uniform(-3, 3, HEIGHT)
    (P, q, A, lower, upper, lb, ub), cost = program, 10 ** rng.uniform(-5, 5)
    P, A = cost * P / units[CHAIN].prod(1), scales[ROWS] * A / units[COLUMNS]
    sides = scales * lower, scales * upper, units * lb, units * ub
    return Program(P, cost * q / units, A, *sides), units * x


def infeasible(rng):
    """The last rows repeat an equality, and ask for another value."""
    program, _ = planted(rng, touching=0.1)
    program.lower[-3], program.upper[-3] = 2 * program.upper[0] + rng.uniform(0.01, 1), np.inf
    return program


def unbounded(rng):
    """Two variables without curvature may move against each other, and the cost falls that way."""
    program, _ = planted(rng)
    pair = SIZE - np.array([20, 10])
    program.P[np.isin(CHAIN, pair).any(1)] = 0
    program.A[np.isin(COLUMNS, pair)] = 1
    program.lb[pair], program.ub[pair] = -np.inf, np.inf
    program.q[pair] = rng.uniform(0.1, 1), 0
    return program
