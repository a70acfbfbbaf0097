"""Seeded cone programs of one shape, so that one compiled solver takes them all."""

from typing import NamedTuple

import cvxpy as cp
import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg

import dykstax as dx

SIZE, SIDE = 14, 3
CONES = [
    ("second-order", 3),
    ("second-order", 7),
    ("semidefinite", SIDE**2),
    ("exponential", 3),
    ("exponential", 3),
    ("power", 3),
    ("power", 3),
    ("signed", 4),
]
KINDS = ["second-order", "semidefinite", "exponential", "power"]
CUTS = np.cumsum([size for _, size in CONES])
SQUARE = dx.Compose(dx.PSDCone(), lambda entries: entries.reshape(SIDE, SIDE))


class Program(NamedTuple):
    """Minimize ``½ xᵀPx + qᵀx`` with ``A x + b`` in the cones."""

    P: np.ndarray
    q: np.ndarray
    A: np.ndarray
    b: np.ndarray
    alpha: np.ndarray

    def value(self, x):
        return x @ self.P @ x / 2 + self.q @ x

    def pieces(self, rows):
        """Each cone's kind, its power if it has one, and its share of the rows."""
        powers = iter(self.alpha)
        for (kind, size), end in zip(CONES, CUTS, strict=True):
            yield kind, next(powers) if kind == "power" else None, rows[end - size : end]


def solve(program, **options):
    sets = {
        "second-order": dx.SecondOrderCone(),
        "semidefinite": SQUARE,
        "exponential": dx.ExponentialCone(),
        "signed": dx.NonNegative(),
    }
    terms = [
        dx.Compose(sets.get(kind) or dx.PowerCone(alpha), A, b)
        for (kind, alpha, A), (*_, b) in zip(*map(program.pieces, program[2:4]), strict=True)
    ]
    origin = jnp.zeros_like(program.q)
    return dx.minimize([dx.Quadratic(program.P, program.q), *terms], origin, **options)


def stacked(programs, dtype=np.float64):
    return jax.tree.map(lambda *own: np.stack(own).astype(dtype), *programs)


def by_clarabel(program):
    """The status and the least value."""
    x, sets = cp.Variable(SIZE), []
    for kind, alpha, s in program.pieces(program.A @ x + program.b):
        if kind == "second-order":
            sets.append(cp.SOC(s[-1], s[:-1]))
        elif kind == "semidefinite":
            sets.append(cp.reshape(s, (SIDE, SIDE), "C") >> 0)
        elif kind == "signed":
            sets.append(s >= 0)
        else:
            sets.append(cp.PowCone3D(*s, alpha) if alpha else cp.ExpCone(*s))
    cost = cp.quad_form(x, program.P, assume_PSD=True) / 2 + program.q @ x
    problem = cp.Problem(cp.Minimize(cost), sets)
    problem.solve(cp.CLARABEL)
    return problem.status.removesuffix("_inaccurate"), problem.value


def _surface(rng, kind, alpha, size):
    """A point on the boundary and a normal there, then points inside the cone and its polar."""
    if kind == "second-order":
        unit, axis = rng.normal(size=size - 1), np.eye(size)[-1]
        unit /= np.linalg.norm(unit)
        return np.r_[unit, 1], np.r_[unit, -1], axis, -axis
    if kind == "semidefinite":
        basis, rank = np.linalg.qr(rng.normal(size=(SIDE, SIDE)))[0], rng.integers(1, SIDE)
        s, z = (own * rng.uniform(0.5, 1) @ own.T for own in np.split(basis, [rank], axis=1))
        s, z, axis = (s + s.T).ravel() / 2, (z + z.T).ravel() / 2, np.eye(SIDE).ravel()
        return s, -z, axis, -axis
    if kind == "exponential":
        ratio = rng.uniform(-2, 1.5)
        ray, normal = np.r_[ratio, 1, np.exp(ratio)], np.r_[1, 1 - ratio, -np.exp(-ratio)]
        return ray, normal, np.r_[-1.0, 1, 1], np.r_[1.0, -1, -1]
    if kind == "power":
        (x, y), sign, axis = rng.uniform(0.3, 2, 2), rng.choice([-1, 1]), np.r_[1.0, 1, 0]
        mean = x**alpha * y ** (1 - alpha)
        normal = np.r_[-alpha * mean / x, (alpha - 1) * mean / y, sign]
        return np.r_[x, y, sign * mean], normal, axis, -axis
    held = np.arange(size) < 2
    return 1.0 * ~held, -1.0 * held, np.ones(size), -np.ones(size)


def _pair(rng, kind, alpha, size, place):
    s, y, inside, polar = _surface(rng, kind, alpha, size)
    s, y = {"surface": (s, y), "inside": (s + inside, 0 * y), "tip": (0 * s, y + polar)}[place]
    return rng.uniform(0.3, 2) * s, rng.uniform(0.3, 2) * y


def _rows(rng):
    """The rows of the semidefinite cone make symmetric matrices."""
    A = rng.normal(size=(CUTS[-1], SIZE))
    square = A[CUTS[1] : CUTS[2]].reshape(SIDE, SIDE, SIZE)
    square[:] = (square + square.transpose(1, 0, 2)) / 2
    return A


def _pairs(rng, alpha, places):
    kinds = Program(*4 * [None], alpha).pieces(np.zeros(CUTS[-1]))
    rows = zip(kinds, places, strict=True)
    pairs = [_pair(rng, kind, power, len(own), place) for (kind, power, own), place in rows]
    return map(np.concatenate, zip(*pairs, strict=True))


def planted(rng, kinds=KINDS, rank=SIZE, tip=False):
    """A program and a minimizer. Cones of other kinds are idle. With ``tip``, one has no slack."""
    chosen = [index for index, (kind, _) in enumerate(CONES) if kind in kinds]
    places = [
        "surface" if i in chosen or i == len(CONES) - 1 else "inside" for i in range(len(CONES))
    ]
    if tip:
        places = ["inside" if len(chosen) > 2 and rng.uniform() < 0.6 else own for own in places]
        places[rng.choice(chosen)] = "tip"
    alpha, x, A = rng.uniform(0.1, 0.9, 2), rng.normal(size=SIZE), _rows(rng)
    (s, y), root = _pairs(rng, alpha, places), rng.normal(size=(SIZE, 2 * rank)) / SIZE**0.5
    P = root[:, : rank * (1 + (rank == SIZE))]
    P = P @ P.T
    return Program(P, -P @ x - A.T @ y, A, s - A @ x, alpha), x


def in_units(rng, program, x):
    """The same, with variables and cones in units 10⁶ apart, and an objective of any size."""
    units, cost = 10 ** rng.uniform(-3, 3, SIZE), 10 ** rng.uniform(-5, 5)
    scales = np.repeat(10 ** rng.uniform(-3, 3, len(CONES)), np.diff(np.r_[0, CUTS]))
    (P, q, A, b, alpha), squares = program, np.outer(units, units)
    return Program(
        cost * P / squares, cost * q / units, scales[:, None] * A / units, scales * b, alpha
    ), units * x


def infeasible(rng, kinds=KINDS):
    """Multipliers inside the polar cones cancel each other, and prove a contradiction."""
    program, _ = planted(rng, rank=rng.choice([0, SIZE]))
    places = ["tip" if kind in (*kinds, "signed") else "inside" for kind, _ in CONES]
    _, y = _pairs(rng, program.alpha, places)
    A, b = (own - np.multiply.outer(y, y @ own) / (y @ y) for own in program[2:4])
    return program._replace(A=A, b=b + 10 ** rng.uniform(-2, 0) * y / np.linalg.norm(y))


def unbounded(rng):
    """A direction without curvature leads into every cone, and the cost falls that way."""
    (_, q, A, b, alpha), x = planted(rng)
    ray = rng.normal(size=SIZE)
    ray /= np.linalg.norm(ray)
    inward, _ = _pairs(rng, alpha, ["inside"] * len(CONES))
    root = scipy.linalg.null_space(ray[None])[:, : rng.choice([0, 5, SIZE - 1])]
    turned = A + np.outer(inward - A @ ray, ray)
    q -= (q @ ray + rng.uniform(0.1, 1)) * ray
    return Program(root @ root.T, q, turned, b + (A - turned) @ x, alpha)


class Drifting:
    """A generator whose real draws move with ``time``, so that what is planted moves smoothly."""

    def __init__(self, seed, time):
        self.rng, self.time = np.random.default_rng(seed), time
        self.choice, self.integers = self.rng.choice, self.rng.integers

    def _moved(self, values):
        return values + self.time * self.rng.normal(size=np.shape(values))

    def normal(self, size=None):
        return self._moved(self.rng.normal(size=size))

    def uniform(self, *arguments):
        return self._moved(self.rng.uniform(*arguments))


def lie_in(program, rows, dual=False, slack=1e-4):
    """Whether the rows lie in the cones, or in their duals, once they are moved a little inward."""

    def holds(kind, alpha, v):
        if kind == "second-order":
            return np.linalg.norm(v[:-1]) <= v[-1] + slack
        if kind == "semidefinite":
            square = v.reshape(SIDE, SIDE)
            return np.linalg.eigvalsh(square + square.T)[0] >= -slack
        if kind == "exponential":
            x, y, z = (np.r_[v[0] - v[1], -v[0], v[2]] if dual else v) + slack * np.r_[-1, 1, 1]
            return y > 0 and z > 0 and x <= y * np.log(z / y)
        if kind == "power":
            powers = np.r_[alpha, 1 - alpha]
            return np.prod(((v[:2] + slack) / (powers if dual else 1)) ** powers) >= abs(v[2])
        return v.min() >= -slack

    return all(holds(*own) for own in program.pieces(np.float64(rows)))
