"""Read public quadratic programs from a folder of ``.npz`` files.

Each becomes ``min ½ xᵀPx + qᵀx + r`` subject to ``lower ≤ A x ≤ upper``. A sparse matrix ``A`` is
stored as ``A_row``, ``A_col``, ``A_val`` and ``A_shape``.
"""

import dataclasses
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import scipy.sparse

FOLDERS = {
    "projections": "projections",
    "small_qp": "maros_meszaros",
    "large_qp": "maros_meszaros",
    "netlib": "netlib",
    "infeasible": "netlib",
    "maros_meszaros_sparse": "maros_meszaros_sparse",
    "power": "power",
    "power_float32": "power",
}
SETS = tuple(FOLDERS)
LARGE = 1000  # variables
OTHER = "/other"  # marks a second point on the same polyhedron
NOT_CONVEX = {"VALUES"}


@dataclasses.dataclass
class Program:
    name: str
    P: Any
    q: np.ndarray
    r: float
    A: Any
    lower: np.ndarray
    upper: np.ndarray
    objective: float = np.nan
    x: np.ndarray | None = None  # the minimizer, if it is the reference

    def errors(self, x: np.ndarray, y: np.ndarray) -> dict[str, float]:
        """Relative errors of a point and its multipliers, which are positive at upper sides.

        Each row is judged by the size of its own terms, so a huge entry of x excuses only the rows
        that it appears in.
        """
        curved, image, sizes = x @ (self.P @ x) / 2, self.A @ x, abs(self.A)
        value = curved + self.q @ x
        excess = np.maximum(np.maximum(self.lower - image, image - self.upper), 0)
        units = sizes.max(axis=1).toarray().ravel()
        scales = np.where(units > 0, np.minimum(units, 1), 1) + sizes @ np.abs(x)
        sides = np.where(y > 0, self.upper, self.lower)
        gap = value + curved + y @ np.where(np.isfinite(sides), sides, 0)
        errors = {
            "violation": np.max(excess / scales),
            "gap": abs(gap) / max(1, abs(curved), abs(value)),
        }
        if self.x is None:
            errors["objective"] = abs(value + self.r - self.objective) / max(1, abs(self.objective))
        else:
            errors["x"] = np.abs(x - self.x).max() / max(1, np.abs(self.x).max())
        return {name: float(error) for name, error in errors.items()}

    def astype(self, dtype: type) -> "Program":
        names = ("P", "q", "A", "lower", "upper")
        return dataclasses.replace(self, **{n: getattr(self, n).astype(dtype) for n in names})


def _sparse(data: Any, key: str) -> Any:
    entries = (data[f"{key}_val"], (data[f"{key}_row"], data[f"{key}_col"]))
    return scipy.sparse.csc_matrix(entries, shape=tuple(data[f"{key}_shape"]))


def load(folder: Path, which: str) -> Iterator[Program]:
    """The programs of one of `SETS`."""
    source = FOLDERS[which]
    for path in sorted((folder / source).glob("dc_*.npz" if source == "power" else "*.npz")):
        data, name = np.load(path), path.stem
        A, lower, upper = _sparse(data, "A"), data["l"], data["u"]
        size = A.shape[1]
        identity = scipy.sparse.identity(size, format="csc")
        if "lb" in data:
            A = scipy.sparse.vstack([A, identity], format="csc")
            lower, upper = np.r_[lower, data["lb"]], np.r_[upper, data["ub"]]
        if which == "projections":
            yield Program(name, identity, -data["x0"], 0.0, A, lower, upper, x=data["x"])
            # Multipliers rescaled one by one are normal at the same point, so it stays the answer.
            y = data["y"] * np.random.default_rng(1).uniform(0.1, 3, len(lower))
            cost = -data["x"] - A.T @ y
            yield Program(f"{name}{OTHER}", identity, cost, 0.0, A, lower, upper, x=data["x"])
        elif which in ("netlib", "infeasible"):
            if np.isnan(data["objective"]) == (which == "infeasible"):
                objective = float(data["objective"])
                yield Program(name, 0 * identity, data["c"], 0.0, A, lower, upper, objective)
        elif source != "maros_meszaros" or (
            (size > LARGE) == (which == "large_qp") and name not in NOT_CONVEX
        ):
            P, objective = _sparse(data, "P"), float(data["objective_computed"])
            x = data["x"] if which == "large_qp" else None
            yield Program(name, P, data["q"], float(data["r"]), A, lower, upper, objective, x)


def power_flow_relaxation(path: Path) -> tuple[Any, Any, Any, Any]:
    """A ``soc_*`` network in CVXPY: the problem, its variable, its loads and the data."""
    import cvxpy as cp

    data = np.load(path)
    (A, K, P), loads = (_sparse(data, key).tocsr() for key in "AKP"), int(data["loads"])
    x, demand = cp.Variable(A.shape[1]), cp.Parameter(loads, value=data["u"][:loads])
    sets = [A[:loads] @ x == demand]
    rows = scipy.sparse.vstack([A[loads:], scipy.sparse.identity(A.shape[1])], format="csr")
    lower, upper = np.r_[data["l"][loads:], data["lb"]], np.r_[data["u"][loads:], data["ub"]]
    equal = lower == upper
    below, above = np.isfinite(lower) & ~equal, np.isfinite(upper) & ~equal
    sets += [rows[below] @ x >= lower[below], rows[above] @ x <= upper[above]]
    sets += [rows[equal] @ x == upper[equal]] if equal.any() else []
    sizes = data["cones"].astype(int)
    for size in np.unique(sizes):
        places = (np.cumsum(sizes) - sizes)[sizes == size] + np.arange(size)[:, None]
        bound, *others = (K[own] @ x + data["offset"][own] for own in places)
        sets.append(cp.SOC(bound, cp.vstack(others)))
    cost = data["q"] @ x + float(data["r"])
    cost += cp.quad_form(x, P, assume_PSD=True) / 2 if P.count_nonzero() else 0
    return cp.Problem(cp.Minimize(cost), sets), x, demand, data
