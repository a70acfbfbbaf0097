"""PIQP and Moreau on batches of sparse programs. Each timed call includes the set-up."""

from typing import Any

import numpy as np
import scipy.sparse
from race import Runner
from sparse_programs import Data, SparsePrograms

PIQP_NAMES = dict(q="c", lower="h_l", upper="h_u", lb="x_l", ub="x_u")


def piqp_solver(tolerance: float, back_end: str = "sparse_ldlt") -> Any:
    import piqp

    solver = piqp.SparseSolver()
    settings = solver.settings
    settings.kkt_solver = getattr(piqp.KKTSolver, back_end)
    settings.eps_abs = settings.eps_rel = tolerance
    settings.eps_duality_gap_abs = settings.eps_duality_gap_rel = tolerance
    return solver


def piqp_arguments(member: Data) -> Data:
    return {PIQP_NAMES.get(n, n): a.tocsc() if n.isupper() else a for n, a in member.items()}


def piqp_runner(programs: SparsePrograms, back_end: str, tolerance: float) -> Runner:
    """One set-up, then an update of what differs between the members."""
    members = [piqp_arguments(programs.member(index)) for index in range(programs.shape[0])]
    varying = [PIQP_NAMES.get(name, name) for name, axis in programs.axes.items() if axis == 0]

    def run() -> list[np.ndarray]:
        solver, solutions = piqp_solver(tolerance, back_end), []
        solver.setup(**members[0])
        for member in members:
            if solutions:
                solver.update(**{name: member[name] for name in varying})
            solver.solve()
            solutions.append(solver.result.x.copy())
        return solutions

    return run


def inequalities(member: Data) -> tuple[Any, np.ndarray]:
    """The finite ones of the upper sides, the lower sides, ``ub`` and ``lb``, as ``C x ≤ d``."""
    identity, none = scipy.sparse.identity(len(member["q"]), format="csr"), np.zeros(0)
    G = member.get("G", identity[:0])
    sides = np.r_[
        member.get("upper", none), -member.get("lower", none), member["ub"], -member["lb"]
    ]
    finite = np.isfinite(sides)
    return scipy.sparse.vstack([G, -G, identity, -identity], format="csr")[finite], sides[finite]


def moreau_runner(programs: SparsePrograms, loss: np.ndarray, tolerance: float) -> Runner:
    """x, and the gradients of ``⟨loss, x⟩``. The solver is compiled beforehand."""
    import moreau

    (batch, size), equalities = programs.shape, programs.patterns["A"]
    members, height = [programs.member(index) for index in range(batch)], equalities.shape[0]
    rows, sides = [], []
    for member in members:
        C, d = inequalities(member)
        rows.append(scipy.sparse.vstack([member["A"], C], format="csr"))
        sides.append(np.r_[member["b"], d])
    P, A, q, b = members[0]["P"], rows[0], np.stack([m["q"] for m in members]), np.stack(sides)
    entries = P.data, A.data
    if programs.axes["A"] == 0:
        entries = np.stack([m["P"].data for m in members]), np.stack([own.data for own in rows])

    cones = moreau.Cones(num_zero_cones=height, num_nonneg_cones=A.shape[0] - height)
    steps = moreau.IPMSettings(tol_feas=tolerance, tol_gap_abs=tolerance, tol_gap_rel=tolerance)
    settings = moreau.Settings(
        solver="ipm", device="cpu", batch_size=batch, enable_grad=True, ipm_settings=steps
    )
    patterns = P.indptr, P.indices, A.indptr, A.indices
    solver = moreau.CompiledSolver(size, A.shape[0], *patterns, cones, settings)

    def run() -> tuple[np.ndarray, Data]:
        solver.setup(*entries)
        x, found = solver.solve(q, b).x, solver.backward(loss)
        gradients = dict(
            P=found["dP_values"],
            q=found["dq"],
            A=found["dA_values"][:, : equalities.nnz],
            b=found["db"][:, :height],
        )
        return x, programs.gathered(gradients)

    return run
