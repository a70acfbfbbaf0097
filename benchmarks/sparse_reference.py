"""Solutions and gradients of sparse programs by the active-set formula, without dykstax."""

from typing import Any

import numpy as np
import scipy.sparse
import scipy.sparse.linalg
from sparse_peers import inequalities, piqp_arguments, piqp_solver
from sparse_programs import Data, SparsePrograms

DAMPING, ROUNDING = 1e-9, 1e-10
REFINEMENTS, CORRECTIONS = 10, 10


def reference(programs: SparsePrograms, loss: np.ndarray) -> tuple[np.ndarray, Data]:
    """x, and the gradients of ``⟨loss, x⟩`` in the learned data."""
    xs, found = zip(*(_member(programs.member(i), own) for i, own in enumerate(loss)), strict=True)
    gradients = {name: np.stack([own[name] for own in found]) for name in found[0]}
    return np.stack(xs), programs.gathered(gradients)


def _member(member: Data, slope: np.ndarray) -> tuple[np.ndarray, Data]:
    """PIQP proposes the active rows, and those that it leaves in doubt are corrected."""
    solver = piqp_solver(1e-12)
    solver.setup(**piqp_arguments(member))
    status, near = solver.solve(), solver.result
    if status.name != "PIQP_SOLVED":
        raise RuntimeError(f"no reference: PIQP ended with {status.name}")
    multipliers = dict(upper=near.z_u, lower=near.z_l, ub=near.z_bu, lb=near.z_bl)
    z = np.concatenate(
        [own[np.isfinite(member[n])] for n, own in multipliers.items() if n in member]
    )
    P, A, (C, d) = member["P"].tocoo(), member["A"].tocoo(), inequalities(member)
    active = z > d - C @ near.x

    for _ in range(CORRECTIONS):
        rows, count = scipy.sparse.vstack([A, C[active]]), A.shape[0] + active.sum()
        sides = np.c_[np.r_[-member["q"], member["b"], d[active]], np.r_[slope, np.zeros(count)]]
        start = np.c_[np.r_[near.x, near.y, z[active]], np.zeros(len(sides))]
        solved, residual = _refined(P, rows, sides, start)
        (x, u), (y, v) = solved[: len(slope)].T, solved[len(slope) :].T
        wrong = C @ x - d > ROUNDING
        wrong[active] = y[A.shape[0] :] < -ROUNDING
        if residual <= ROUNDING and not wrong.any():
            break
        active ^= wrong
    else:
        raise RuntimeError("no reference: the active rows do not give an optimal point")
    return x, dict(
        P=-(u[P.row] * x[P.col] + x[P.row] * u[P.col]) / 2,
        q=-u,
        A=-y[A.row] * u[A.col] - v[A.row] * x[A.col],
        b=v[: A.shape[0]],
    )


def _refined(P: Any, rows: Any, sides: np.ndarray, solved: np.ndarray) -> tuple[np.ndarray, float]:
    """The rows may be dependent, so the factor is damped. The residual comes second."""
    system = scipy.sparse.bmat([[P, rows.T], [rows, None]], "csc")
    damping = scipy.sparse.diags(DAMPING * np.r_[np.ones(P.shape[0]), -np.ones(rows.shape[0])])
    factor = scipy.sparse.linalg.splu((system + damping).tocsc())
    for _ in range(REFINEMENTS):
        solved = solved + factor.solve(sides - system @ solved)
    return solved, np.abs(sides - system @ solved).max()
