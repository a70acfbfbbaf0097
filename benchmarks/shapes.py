"""The memory of one process that solves many problems of different shapes, outside `jit`, on Linux.

python benchmarks/shapes.py [COUNT]
"""

import sys
from pathlib import Path

import numpy as np

import dykstax as dx

REPORTS = 10


def solve(index: int) -> dx.Solution:
    """Three kinds in turn, each one size larger than the time before."""
    rng, size = np.random.default_rng(index), 3 + index // 3
    x0, normal = np.float32(rng.normal(size=(2, size)))
    kinds = (
        [dx.Box(0.0, 0.6), dx.Hyperplane(1.0, 1.0)],
        [dx.L2Ball(2.0), dx.L1Norm(0.3), dx.Halfspace(normal, -0.1)],
        [dx.Simplex(), dx.Halfspace(normal, normal.mean())],
    )
    return dx.solve(x0, kinds[index % 3])


def main(count: int) -> None:
    converged, process = 0, Path("/proc/self")
    for index in range(count):
        converged += bool(solve(index).converged)
        if (index + 1) % max(count // REPORTS, 1) == 0:
            kilobytes = int((process / "status").read_text().split("VmRSS:")[1].split()[0])
            maps = len((process / "maps").read_text().splitlines())
            memory = f"{kilobytes / 1e6:.2f} GB, {maps} memory maps"
            print(f"{converged} of {index + 1} converged, {memory}", flush=True)


if __name__ == "__main__":
    main(int(sys.argv[1]) if sys.argv[1:] else 1000)
