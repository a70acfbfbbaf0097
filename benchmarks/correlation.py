"""Repair published correlation matrices at default options, and compare with their references.

    python benchmarks/correlation.py PROBLEMS [--large] [--only NAME ...]

``PROBLEMS/correlation`` holds one ``.npz`` file for each matrix, with the input ``A`` and the
answer ``X``, and for some a mask ``fixed`` and the answer ``X_fixed``. The exit status is 1 if any
entry is off by more than 1e-6, or if a promise of `nearest_correlation` is broken.
"""

import argparse
import sys
import time
from pathlib import Path
from unittest import mock

import jax
import numpy as np

import dykstax as dx
from dykstax import _recipes

ACCURACY = 1e-6
LARGE = 1000  # rows


def count_sweeps(A: np.ndarray, fixed: np.ndarray | None) -> tuple[np.ndarray, int]:
    """The answer, and the sweeps of the solve inside, which the public result leaves out."""
    solutions = []

    def recorded(x0: jax.Array, sets: list[dx.Term], **options: object) -> jax.Array:
        solutions.append(dx.solve(x0, sets, **options))
        if not solutions[0].converged:
            raise dx.SolveError(solutions[0])
        return solutions[0].x

    with mock.patch.object(_recipes, "project", recorded):
        return np.asarray(dx.nearest_correlation(A, fixed=fixed)), int(solutions[0].sweeps)


def best_time(A: np.ndarray, fixed: np.ndarray | None) -> float:
    times = []
    for _ in range(5):
        start = time.perf_counter()
        dx.nearest_correlation(A, fixed=fixed).block_until_ready()
        times.append(time.perf_counter() - start)
    return min(times)


def report(name: str, A: np.ndarray, fixed: np.ndarray | None, reference: np.ndarray) -> bool:
    """Print one row, and say whether it passes. A large matrix is solved only once."""
    start = time.perf_counter()
    try:
        X, sweeps = count_sweeps(A, fixed)
    except dx.SolveError as error:
        print(f"{name:16}{len(A):5}  FAILED: {str(error).splitlines()[0]}", flush=True)
        return False
    first = time.perf_counter() - start
    again = "" if len(A) > LARGE else f"{1e3 * best_time(A, fixed):.2f}"
    error, least = np.abs(X - reference).max(), np.linalg.eigvalsh(X)[0]
    exact = np.array_equal(X, X.T) and np.all(np.diag(X) == 1)
    exact &= fixed is None or np.array_equal(X[fixed], A[fixed])
    passed = bool(error <= ACCURACY and least >= 0 and exact)
    print(
        f"{name:16}{len(A):5}{error:10.1e}{least:13.1e}{sweeps:8}{again:>10}{first:16.1f}"
        + ("" if passed else "  FAILED"),
        flush=True,
    )
    return passed


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("problems", type=Path, help="the folder that holds correlation/")
    parser.add_argument("--large", action="store_true", help=f"include n > {LARGE}")
    parser.add_argument("--only", nargs="+", metavar="NAME", help="run these matrices alone")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)

    paths = sorted((arguments.problems / "correlation").glob("*.npz"))
    paths = [path for path in paths if not arguments.only or path.stem in arguments.only]
    passed = []
    print("matrix              n     error  least eigen  sweeps   time/ms  with compile/s")
    for path in paths:
        with np.load(path) as data:
            A = data["A"]
            if len(A) > LARGE and not arguments.large:
                continue
            passed.append(report(path.stem, A, None, data["X"]))
            if "fixed" in data:
                passed.append(report(f"{path.stem}, fixed", A, data["fixed"], data["X_fixed"]))
    if not passed:
        parser.error(f"no matrix to run in {arguments.problems / 'correlation'}")
    print(f"{sum(passed)} of {len(passed)} match to {ACCURACY:g}")
    return 0 if all(passed) else 1


if __name__ == "__main__":
    sys.exit(main())
