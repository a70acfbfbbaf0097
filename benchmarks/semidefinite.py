"""SDPLIB's semidefinite programs, collected by Brian Borchers, at default options.

    python benchmarks/semidefinite.py FOLDER [--names PATTERN] [--perturbed 5]

Each file holds ``minimize cᵀx`` subject to ``Σ xₖ Fₖ − F₀ ⪰ 0``, block by block. A perturbed run
changes each entry of the data by up to one rounding.
"""

import argparse
import re
from pathlib import Path
from typing import Any

import jax
import numpy as np
import scipy.sparse
from race import timed

import dykstax as dx


def terms_of(data: Any) -> list[dx.Term]:
    terms: list[dx.Term] = [dx.Linear(data["c"])]
    for block, order in enumerate(data["blocks"]):
        own = data["block"] == block
        k, i, j, values = (data[key][own].astype(kind) for key, kind in KEYS.items())
        mirrored = i != j
        places = np.r_[i * order + j, (j * order + i)[mirrored]], np.r_[k, k[mirrored]]
        shape = (order * order, len(data["c"]) + 1)
        F = scipy.sparse.csc_array((np.r_[values, values[mirrored]], places), shape=shape)
        cone = dx.Compose(dx.PSDCone(), jax.tree_util.Partial(_square))
        terms.append(dx.Compose(cone, F[:, 1:], -F[:, [0]].toarray().ravel()))
    return terms


KEYS = {"matrix": int, "row": int, "col": int, "val": float}


def _square(entries: Any) -> Any:
    return entries.reshape(2 * (round(entries.size**0.5),))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--names", default="")
    parser.add_argument("--perturbed", type=int, default=0, help="further runs of each problem")
    arguments = parser.parse_args()
    jax.config.update("jax_enable_x64", True)
    print("| problem | status | sweeps | error | s; the first compiles |\n|" + " --- |" * 5)
    for path in sorted((arguments.folder / "sdplib").glob("*.npz")):
        for run in range(1 + arguments.perturbed) if re.search(arguments.names, path.stem) else ():
            data, rng = dict(np.load(path)), np.random.default_rng(run)
            for key in ("c", "val") if run else ():
                data[key] = data[key] * (1 + 2.0**-52 * rng.integers(-1, 2, data[key].shape))
            seconds, found = timed(lambda d=data: dx.minimize(terms_of(d), np.zeros(len(d["c"]))))
            error = abs(float(found.value) / data["objective"] - 1)
            cells = [path.stem, dx.Status(int(found.status)).name, found.sweeps, f"{error:.0e}"]
            print("|", *(f"{cell} |" for cell in cells), f"{seconds:.0f} |", flush=True)


if __name__ == "__main__":
    main()
