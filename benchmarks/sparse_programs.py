"""Batches of large sparse quadratic programs, and the call that solves one member."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
import scipy.sparse
import scipy.sparse.csgraph
import scipy.sparse.linalg
import scipy.spatial
from jax.experimental.sparse import BCOO

import dykstax as dx

Data = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class SparsePrograms:
    """Minimize ``½ xᵀPx + qᵀx`` with ``A x = b``, ``lower ≤ G x ≤ upper`` and ``lb ≤ x ≤ ub``.

    Every array of ``data`` is a vector, or has one row for each member. For a matrix it holds the
    stored entries, in the order of its pattern. G and its two sides may be missing. The arrays are
    float32, so that a solver in float64 gets exactly the same program.
    """

    patterns: dict[str, scipy.sparse.csr_matrix]
    data: dict[str, np.ndarray]
    learned: tuple[str, ...] = ("q",)  # the data in which the gradient is taken

    @property
    def axes(self) -> dict[str, int | None]:
        return {name: 0 if array.ndim == 2 else None for name, array in self.data.items()}

    @property
    def shape(self) -> tuple[int, int]:
        """The numbers of members and of variables."""
        batch = next(len(array) for array in self.data.values() if array.ndim == 2)
        return batch, self.patterns["P"].shape[0]

    def member(self, index: int) -> Data:
        """One program in float64, with SciPy's matrices."""
        own: Data = {n: np.float64(a[index] if a.ndim == 2 else a) for n, a in self.data.items()}
        for name, pattern in self.patterns.items():
            entries = own[name], pattern.indices, pattern.indptr
            own[name] = scipy.sparse.csr_matrix(entries, pattern.shape)
        return own

    def gathered(self, gradients: Data) -> Data:
        """The members' gradients in the learned data, summed where they share that data."""
        axes = self.axes
        return {n: gradients[n] if axes[n] == 0 else gradients[n].sum(0) for n in self.learned}


def member_solver(programs: SparsePrograms) -> Callable[..., dx.Solution]:
    """``solve(data, **options)`` for one member. Call this function outside ``jit``."""
    # Indices that are JAX arrays before tracing begins stay concrete, so the pattern is known.
    indices = {name: BCOO.from_scipy_sparse(own).indices for name, own in programs.patterns.items()}

    def solve(data: Data, **options: Any) -> dx.Solution:
        own = data | {
            name: BCOO((data[name], indices[name]), shape=pattern.shape)
            for name, pattern in programs.patterns.items()
        }
        if "G" not in own:
            return dx.solve_qp(**own, **options)
        terms = [
            dx.Quadratic(own["P"], own["q"]),
            dx.Polyhedron(own["G"], own["lower"], own["upper"]),
            dx.Affine(own["A"], own["b"]),
            dx.Box(own["lb"], own["ub"]),
        ]
        return dx.minimize(terms, jnp.zeros_like(own["q"]), **options)

    return solve


def layer_of(programs: SparsePrograms) -> Callable[[Data, Any], dx.Solution]:
    """``layer(programs.data, tol)`` solves the batch."""
    solve = member_solver(programs)
    return jax.vmap(lambda data, tol: solve(data, tol=tol), (programs.axes, None))


def _record(learned: tuple[str, ...] = ("q",), **parts: Any) -> SparsePrograms:
    """A matrix comes alone, or as a list of one for each member, all on one pattern."""
    patterns = {}
    for name in filter(str.isupper, list(parts)):
        is_own = isinstance(parts[name], list)
        given = parts[name] if is_own else [parts[name]]
        matrices = [own.tocsr().sorted_indices() for own in given]
        patterns[name] = matrices[0]
        parts[name] = [own.data for own in matrices] if is_own else matrices[0].data
    data = {name: np.asarray(array, np.float32) for name, array in parts.items()}
    return SparsePrograms(patterns, data, learned)


def _incidence(tails: np.ndarray, heads: np.ndarray, nodes: int) -> Any:
    """A row for each edge, with 1 at its tail and −1 at its head."""
    identity = scipy.sparse.identity(nodes, format="csr")
    return identity[tails] - identity[heads]


def _step_of_chain(springs: np.ndarray, forces: int, step: float = 0.3) -> np.ndarray:
    """The next positions and speeds of unit masses, from the present ones and the forces."""
    masses = len(springs) - 1
    stretch = np.eye(masses + 1, masses) - np.eye(masses + 1, masses, k=-1)
    pushed = np.eye(masses)[:, np.linspace(0, masses - 1, forces).round().astype(int)]
    flow = np.zeros((2 * masses + forces,) * 2)
    flow[:masses, masses : 2 * masses] = np.eye(masses)
    flow[masses : 2 * masses] = np.c_[-stretch.T * springs @ stretch, 0 * np.eye(masses), pushed]
    return scipy.linalg.expm(step * flow)[: 2 * masses]


def stages(seed: int = 0, batch: int = 64, horizon: int = 50) -> SparsePrograms:
    """Controllers that keep their states. The variables run state, forces, state, ..., state."""
    rng, masses, forces = np.random.default_rng(seed), 6, 4
    states, width = 2 * masses, 2 * masses + forces
    size = horizon * width + states
    springs = rng.uniform(0.7, 1.3, (batch, masses + 1))
    starts = rng.uniform(-0.6, 0.6, (batch, states))

    stage, row, column = np.indices((horizon, states, width)).reshape(3, -1)
    kept = np.flatnonzero(np.arange(size) % width < states)
    rows = np.r_[np.arange(len(kept)), (stage + 1) * states + row]
    columns = np.r_[kept, stage * width + column]
    steps = (-_step_of_chain(own, forces)[row, column] for own in springs)
    A = [scipy.sparse.coo_matrix((np.r_[np.ones(len(kept)), s], (rows, columns))) for s in steps]

    kind = np.resize(np.repeat([0, 1, 2], [masses, masses, forces]), size)
    weights, limits = np.array([1, 1, 0.1])[kind], np.array([1.5, np.inf, 0.3])[kind]
    limits[:states] = np.inf
    return _record(
        learned=("P", "q", "A", "b"),
        P=scipy.sparse.diags(weights),
        q=np.zeros(size),
        A=A,
        b=np.pad(starts, [(0, 0), (0, horizon * states)]),
        lb=-limits,
        ub=limits,
    )


def _planar_network(rng: np.random.Generator, buses: int, lines: int) -> Any:
    """A spanning tree of a triangulation, and other edges of it at random."""
    places = rng.uniform(size=(buses, 2))
    triangles = np.sort(scipy.spatial.Delaunay(places).simplices)
    tails, heads = np.unique(triangles[:, [0, 1, 0, 2, 1, 2]].reshape(-1, 2), axis=0).T
    lengths = np.linalg.norm(places[tails] - places[heads], axis=1)
    graph = scipy.sparse.csr_matrix((lengths, (tails, heads)), (buses, buses))
    tree = scipy.sparse.csgraph.minimum_spanning_tree(graph)
    in_tree = np.asarray((tree + tree.T)[tails, heads]).ravel() > 0
    chosen = np.sort(np.argsort(rng.uniform(size=len(tails)) - in_tree)[:lines])
    return _incidence(tails[chosen], heads[chosen], buses)


def power(seed: int = 0, batch: int = 64, buses: int = 500) -> SparsePrograms:
    """Direct-current power flows, in generation and angles. The first angle is zero."""
    rng, plants = np.random.default_rng(seed), buses // 5
    lines = _planar_network(rng, buses, round(1.46 * buses))
    susceptances = np.exp(rng.uniform(np.log(3), np.log(100), lines.shape[0]))
    flows = scipy.sparse.diags(susceptances) @ lines
    laplacian = (lines.T @ flows).tocsc()
    sites = scipy.sparse.identity(buses, format="csc")[:, rng.choice(buses, plants, replace=False)]
    loads = rng.uniform(0.1, 0.9, buses)

    even = np.full(plants, loads.sum() / plants)
    angles = np.r_[0, scipy.sparse.linalg.spsolve(laplacian[1:, 1:], (sites @ even - loads)[1:])]
    ratings, free = 1.2 * np.abs(flows @ angles) + 0.3, np.full(buses, np.inf)
    curvatures, diagonal = rng.uniform(0.2, 1, plants), np.arange(plants)
    return _record(
        P=scipy.sparse.coo_matrix((curvatures, (diagonal, diagonal)), (plants + buses,) * 2),
        q=np.r_[rng.uniform(1, 3, plants), np.zeros(buses)],
        A=scipy.sparse.bmat([[sites, -laplacian], [None, scipy.sparse.eye(1, buses)]]),
        b=np.pad(loads * rng.uniform(0.85, 1.15, (batch, buses)), [(0, 0), (0, 1)]),
        G=scipy.sparse.hstack([scipy.sparse.csr_matrix((len(ratings), plants)), flows]),
        lower=-ratings,
        upper=ratings,
        lb=np.r_[np.zeros(plants), -free],
        ub=np.r_[even * rng.uniform(1.2, 2, plants), free],
    )


def paths(seed: int = 0, batch: int = 64, side: int = 20) -> SparsePrograms:
    """A unit of flow between opposite corners of a grid whose edges lead right and down."""
    grid = np.arange(side**2).reshape(side, side)
    tails = np.r_[grid[:, :-1].ravel(), grid[:-1].ravel()]
    heads = np.r_[grid[:, 1:].ravel(), grid[1:].ravel()]
    return _record(
        P=scipy.sparse.identity(len(tails)),
        q=np.random.default_rng(seed).uniform(0.5, 1.5, (batch, len(tails))),
        A=_incidence(tails, heads, grid.size).T,
        b=np.r_[1, np.zeros(grid.size - 2), -1],
        lb=np.zeros(len(tails)),
        ub=np.full(len(tails), np.inf),
    )


def factors(seed: int = 0, batch: int = 32, assets: int = 1000) -> SparsePrograms:
    """Portfolios, in weights and exposures. The cap is 0.02, or twice an even share if larger."""
    rng, count = np.random.default_rng(seed), 20
    loadings, variances = 0.1 * rng.normal(size=(count, assets)), rng.uniform(0.01, 0.09, assets)
    rows = np.block([[loadings, -np.eye(count)], [np.ones(assets), np.zeros(count)]])
    free = np.full(count, np.inf)
    return _record(
        P=scipy.sparse.diags(5 * np.r_[variances, np.ones(count)]),
        q=np.pad(-rng.normal(0.05, 0.02, (batch, assets)), [(0, 0), (0, count)]),
        A=scipy.sparse.csr_matrix(rows),
        b=np.r_[np.zeros(count), 1],
        lb=np.r_[np.zeros(assets), -free],
        ub=np.r_[np.full(assets, max(0.02, 2 / assets)), free],
    )


WORKLOADS: dict[str, tuple[Callable[..., SparsePrograms], str, int]] = {
    "stages": (stages, "horizon", 50),
    "power": (power, "buses", 500),
    "paths": (paths, "side", 20),
    "factors": (factors, "assets", 1000),
}


def resized(name: str, factor: float = 1.0, **options: int) -> SparsePrograms:
    """A workload with its horizon, buses, side or assets multiplied by ``factor``."""
    build, parameter, usual = WORKLOADS[name]
    return build(**{parameter: round(factor * usual)}, **options)
