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

SETS = ("projections", "small_qp", "large_qp", "netlib", "infeasible")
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

    def error(self, x: np.ndarray) -> float:
        """The relative error of the point, or of its objective and its feasibility."""
        if self.x is not None:
            return float(np.abs(x - self.x).max() / max(1, np.abs(self.x).max()))
        value, image = x @ (self.P @ x) / 2 + self.q @ x + self.r, self.A @ x
        excess = np.maximum(np.maximum(self.lower - image, image - self.upper), 0)
        violation = np.max(excess / (1 + abs(self.A) @ np.abs(x)))
        return float(max(abs(value - self.objective) / max(1, abs(self.objective)), violation))


def _sparse(data: Any, key: str) -> Any:
    entries = (data[f"{key}_val"], (data[f"{key}_row"], data[f"{key}_col"]))
    return scipy.sparse.csc_matrix(entries, shape=tuple(data[f"{key}_shape"]))


def load(folder: Path, which: str) -> Iterator[Program]:
    """The programs of one of `SETS`."""
    source = {"small_qp": "maros_meszaros", "large_qp": "maros_meszaros", "infeasible": "netlib"}
    for path in sorted((folder / source.get(which, which)).glob("*.npz")):
        data, name = np.load(path), path.stem
        A, lower, upper = _sparse(data, "A"), data["l"], data["u"]
        size = A.shape[1]
        identity = scipy.sparse.identity(size, format="csc")
        if which == "projections":
            yield Program(name, identity, -data["x0"], 0.0, A, lower, upper, x=data["x"])
            # Multipliers rescaled one by one are normal at the same point, so it stays the answer.
            y = data["y"] * np.random.default_rng(1).uniform(0.1, 3, len(lower))
            cost = -data["x"] - A.T @ y
            yield Program(f"{name}{OTHER}", identity, cost, 0.0, A, lower, upper, x=data["x"])
        elif which in ("netlib", "infeasible"):
            if np.isnan(data["objective"]) == (which == "infeasible"):
                A = scipy.sparse.vstack([A, identity], format="csc")
                lower, upper = np.r_[lower, data["lb"]], np.r_[upper, data["ub"]]
                objective = float(data["objective"])
                yield Program(name, 0 * identity, data["c"], 0.0, A, lower, upper, objective)
        elif (size > LARGE) == (which == "large_qp") and name not in NOT_CONVEX:
            P, objective = _sparse(data, "P"), float(data["objective_computed"])
            x = data["x"] if size > LARGE else None
            yield Program(name, P, data["q"], float(data["r"]), A, lower, upper, objective, x)
