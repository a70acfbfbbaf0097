"""Public projections, quadratic programs and linear programs, beside OSQP and Clarabel.

    python benchmarks/real.py FOLDER [--sets netlib infeasible] [--solvers dykstax]

FOLDER holds ``projections``, ``maros_meszaros`` and ``netlib``, in the format of problem_files.py.
"""

import argparse
import re
import resource
import statistics
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from problem_files import OTHER, SETS, Program, load
from race import timed

import dykstax as dx

ACCURACY, WRONG, TOL = 1e-6, 1e-4, 1e-10
PEER_SECONDS = 5.0

Outcome = tuple[str, Any, float]  # "solved", "infeasible", "unbounded" or "stopped"; x; seconds


def with_dykstax(program: Program, which: str) -> Outcome:
    """The time leaves out compilation."""
    rows = dx.Polyhedron(program.A, program.lower, program.upper)
    origin, tol = np.zeros(program.q.size), None if which == "infeasible" else TOL
    function: Callable[..., dx.Solution]
    if program.x is not None:
        weights = program.P.diagonal()
        function, arguments = dx.solve, (-program.q / weights, rows)
        options = {"weights": weights} if which == "large_qp" else {}
    else:
        cost = dx.Quadratic(program.P, program.q) if which == "small_qp" else dx.Linear(program.q)
        function, arguments, options = dx.minimize, ([cost, rows], origin), {}
    if not program.name.endswith(OTHER):
        jax.clear_caches()  # hundreds of programs would exhaust the memory maps of a process
    compiled = jax.jit(function).lower(*arguments, tol=tol, **options).compile()
    seconds, solution = timed(lambda: compiled(*arguments, tol=tol, **options))
    claims = {0: "solved", 2: "infeasible", 3: "unbounded"}
    return claims.get(int(solution.status), "stopped"), np.asarray(solution.x), seconds


def with_osqp(program: Program, _: str) -> Outcome:
    import osqp

    start, solver = time.perf_counter(), osqp.OSQP()
    settings = dict(eps_abs=1e-9, eps_rel=1e-9, max_iter=200_000, time_limit=PEER_SECONDS)
    data = (scipy.sparse.triu(program.P, format="csc"), program.q, program.A)
    solver.setup(*data, program.lower, program.upper, polishing=True, verbose=False, **settings)
    result = solver.solve(raise_error=False)
    claims = {"solved": "solved", "primal infeasible": "infeasible", "dual infeasible": "unbounded"}
    return claims.get(result.info.status, "stopped"), result.x, time.perf_counter() - start


def with_clarabel(program: Program, _: str) -> Outcome:
    import clarabel

    A, lower, upper = program.A.tocsr(), program.lower, program.upper
    equal = lower == upper
    above, below = np.isfinite(upper) & ~equal, np.isfinite(lower) & ~equal
    rows = scipy.sparse.vstack([A[equal], A[above], -A[below]], format="csc")
    sides = np.r_[upper[equal], upper[above], -lower[below]]
    cones = [clarabel.ZeroConeT(equal.sum()), clarabel.NonnegativeConeT(above.sum() + below.sum())]
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.time_limit = False, PEER_SECONDS
    settings.tol_feas = settings.tol_gap_abs = settings.tol_gap_rel = TOL
    start, P = time.perf_counter(), scipy.sparse.triu(program.P, format="csc")
    result = clarabel.DefaultSolver(P, program.q, rows, sides, cones, settings).solve()
    claims = {"Solved": "solved", "PrimalInfeasible": "infeasible", "DualInfeasible": "unbounded"}
    return (
        claims.get(str(result.status), "stopped"),
        np.array(result.x),
        time.perf_counter() - start,
    )


SOLVERS = {"dykstax": with_dykstax, "OSQP": with_osqp, "Clarabel": with_clarabel}


def table_row(folder: Path, which: str, solver: str, names: str) -> str:
    failed, false_claims, times = [], 0, []
    for program in load(folder, which):
        if not re.match(names, program.name):
            continue
        claim, x, seconds = SOLVERS[solver](program, which)
        if which == "infeasible":
            error, right, false = np.nan, claim == "infeasible", claim in ("solved", "unbounded")
        else:
            error = program.error(np.asarray(x, float))
            right = error <= ACCURACY
            false = claim in ("infeasible", "unbounded") or (
                claim == "solved" and not error <= WRONG
            )
        print(f"  {solver} {program.name}: {claim}, error {error:.0e}, {seconds:.3f} s", flush=True)
        failed += [] if right else [program.name]
        false_claims += false
        times.append(seconds)
    return (
        f"| {which} | {solver} | {len(times) - len(failed)} of {len(times)} | {false_claims} | "
        f"{statistics.median(times or [0]):.3f} | {max(times, default=0):.1f} | "
        f"{' '.join(failed)} |"
    )


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--sets", nargs="+", choices=SETS, default=SETS)
    parser.add_argument("--solvers", nargs="+", choices=SOLVERS, default=list(SOLVERS))
    parser.add_argument("--names", default="", help="a pattern for the start of the names")
    arguments = parser.parse_args()
    if not (arguments.folder / "projections").is_dir():
        parser.error(f"{arguments.folder} has no folder `projections`")
    jax.config.update("jax_enable_x64", True)
    rows = [
        "| set | solver | solved | false claims | median s | longest s | failed |",
        "|" + " --- |" * 7,
    ]
    for which in arguments.sets:
        for solver in arguments.solvers:
            try:
                rows.append(table_row(arguments.folder, which, solver, arguments.names))
            except ImportError as error:
                rows.append(f"| {which} | {solver} | missing: {error.name} | | | | |")
    print("\n".join(rows))
    print(f"peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6:.2f} GB")


if __name__ == "__main__":
    main()
