"""A demonstration that checks its own results: ``python -m dykstax``."""

import sys

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

import dykstax as dx


def report(name: str, error: float, allowed: float) -> bool:
    passed = bool(error <= allowed)
    print(f"  {'ok  ' if passed else 'FAIL'} {name}: {error:.1e} (allowed {allowed:.0e})")
    return passed


def project_a_batch(rng: np.random.Generator) -> list[bool]:
    A, G, inside = rng.normal(size=(5, 20)), rng.normal(size=(15, 20)), rng.normal(size=20)
    b, h = A @ inside, G @ inside + rng.uniform(size=15)
    sets = [dx.Affine(A, b), dx.Polyhedron(G, upper=h)]
    points, cost, direction = rng.normal(size=(3, 64, 20))

    def loss(points: Array) -> tuple[Array, dx.Solution]:
        solutions = jax.vmap(lambda point: dx.solve(point, sets, tol=1e-12))(points)
        return jnp.sum(cost * solutions.x), solutions

    evaluate = jax.jit(jax.value_and_grad(loss, has_aux=True))
    (_, solutions), gradient = evaluate(points)
    x, (equality, inequality) = solutions.x, solutions.duals
    print(
        f"Projected 64 points onto a polytope in R^20, in at most {solutions.sweeps.max()} sweeps"
    )
    checks = [
        report("violation", max(np.abs(x @ A.T - b).max(), (x @ G.T - h).max()), 1e-8),
        report("optimality", np.abs(x - points + equality @ A + inequality @ G).max(), 1e-8),
    ]
    print("Differentiated a loss on the projections")
    ahead, behind = (evaluate(points + step * direction)[0][0] for step in (1e-6, -1e-6))
    slope = np.sum(gradient * direction)
    return [*checks, report("finite differences", abs((ahead - behind) / 2e-6 / slope - 1), 1e-4)]


def repair_correlations() -> list[bool]:
    broken = np.array([[1.0, 0.9, 0.9], [0.9, 1.0, -0.9], [0.9, -0.9, 1.0]])
    repaired = np.asarray(dx.nearest_correlation(broken, floor=1e-3))
    before, after = np.linalg.eigvalsh(broken)[0], np.linalg.eigvalsh(repaired)[0]
    print(f"Repaired a correlation matrix: least eigenvalue from {before:.3f} to {after:.3f}")
    return [
        report("diagonal", np.abs(np.diag(repaired) - 1).max(), 0),
        report("distance of that eigenvalue from the floor", abs(after - 1e-3), 1e-7),
    ]


def main() -> int:
    with jax.enable_x64(True):
        checks = project_a_batch(np.random.default_rng(0)) + repair_correlations()
    return 0 if all(checks) else 1


if __name__ == "__main__":
    sys.exit(main())
