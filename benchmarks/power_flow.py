"""The second-order cone relaxations of PGLib's power flows, as CVXPY layers at default options.

    python benchmarks/power_flow.py FOLDER [--names PATTERN] [--float32]

The violation is CVXPY's, in the network's own units. The time leaves out compilation.
"""

import argparse
import re
from pathlib import Path

import jax
import numpy as np
from problem_files import power_flow_relaxation
from race import timed

import dykstax as dx
from dykstax.cvxpy import CvxpyLayer


def row_of(path: Path) -> list[object]:
    problem, x, loads, data = power_flow_relaxation(path)
    solve = jax.jit(CvxpyLayer(problem, [loads], [x]).solve).lower(loads.value).compile()
    seconds, ((found,), solution) = timed(lambda: solve(loads.value))
    x.value = np.float64(found)
    error = abs(problem.objective.value / data["objective_computed"] - 1)
    violation = max(np.max(own.violation()) for own in problem.constraints)
    status = dx.Status(int(solution.status)).name
    return [
        path.stem,
        status,
        solution.sweeps,
        f"{error:.0e}",
        f"{violation:.0e}",
        f"{seconds:.2f}",
    ]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--names", default="")
    parser.add_argument("--float32", action="store_true")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", not arguments.float32)
    print("| network | status | sweeps | objective | violation | s |\n|" + " --- |" * 6)
    for path in sorted((arguments.folder / "power").glob("soc_*.npz")):
        if re.search(arguments.names, path.stem):
            print("|", *(f"{cell} |" for cell in row_of(path)), flush=True)


if __name__ == "__main__":
    main()
