"""Reverse-mode gradients on the smallest public polyhedra, against the active-set formula.

python benchmarks/gradients.py FOLDER [COUNT]
"""

import sys
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.linalg
from problem_files import OTHER, Program, load

import dykstax as dx


def gradient_error(program: Program) -> float:
    """The gradient of ``⟨cost, x⟩`` is the cost, projected onto the face that holds x."""
    rows, x = program.A.toarray(), program.x
    lengths = np.linalg.norm(rows, axis=1)
    gaps = np.minimum(np.abs(rows @ x - program.lower), np.abs(rows @ x - program.upper))
    active = (lengths > 0) & (gaps <= 1e-9 * lengths * max(1, np.abs(x).max()))
    face = scipy.linalg.null_space(rows[active] / lengths[active, None], rcond=1e-11)
    cost = np.random.default_rng(0).normal(size=x.size)

    def loss(x0: Any, sets: dx.Term) -> Any:
        return cost @ dx.project(x0, sets, tol=1e-10)

    sets = dx.Polyhedron(program.A, program.lower, program.upper)
    return float(np.abs(jax.jit(jax.grad(loss))(-program.q, sets) - face @ (face.T @ cost)).max())


if __name__ == "__main__":
    jax.config.update("jax_enable_x64", True)
    programs = [p for p in load(Path(sys.argv[1]), "projections") if not p.name.endswith(OTHER)]
    count = int(sys.argv[2]) if len(sys.argv) > 2 else 20
    for program in sorted(programs, key=lambda p: p.A.shape[::-1])[:count]:
        print(f"{program.name}: {gradient_error(program):.0e}", flush=True)
