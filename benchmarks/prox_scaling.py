"""How the cost of each vector prox grows from 100,000 entries to a million.

    python benchmarks/prox_scaling.py [TERM ...]

Prints a Markdown table, and fails if any prox costs more than 15 times as much at the larger size.
"""

import argparse
import sys
import time
from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

import dykstax as dx

SIZES = (100_000, 1_000_000)
LIMIT = 15

TERMS: dict[str, Callable[[int], dx.Term]] = {
    "Box": lambda n: dx.Box(-1, 1),
    "NonNegative": lambda n: dx.NonNegative(),
    "FixedEntries": lambda n: dx.FixedEntries(np.arange(n) % 2, 0),
    "Halfspace": lambda n: dx.Halfspace(np.linspace(-1, 2, n), -n),
    "Hyperplane": lambda n: dx.Hyperplane(np.linspace(-1, 2, n), 1),
    "Linear": lambda n: dx.Linear(np.linspace(-1, 2, n)),
    "L2Ball": lambda n: dx.L2Ball(),
    "L1Ball": lambda n: dx.L1Ball(n / 10),
    "Simplex": lambda n: dx.Simplex(n / 10),
    "CappedSimplex": lambda n: dx.CappedSimplex(n / 10),
    "BoxSection": lambda n: dx.BoxSection(np.linspace(-1, 2, n), n / 10, -1, 1),
    "Monotone": lambda n: dx.Monotone(),
    "Permutahedron": lambda n: dx.Permutahedron(np.linspace(-2, 2, n)),
    "SecondOrderCone": lambda n: dx.SecondOrderCone(),
    "L1Norm": lambda n: dx.L1Norm(),
    "L2Norm": lambda n: dx.L2Norm(),
    "LinfNorm": lambda n: dx.LinfNorm(n / 10),
    "SquaredL2": lambda n: dx.SquaredL2(),
    "SumLargest": lambda n: dx.SumLargest(n / 10),
    "Huber": lambda n: dx.Huber(),
    "Hinge": lambda n: dx.Hinge(),
    "Logistic": lambda n: dx.Logistic(),
    "NegativeEntropy": lambda n: dx.NegativeEntropy(),
    "LogBarrier": lambda n: dx.LogBarrier(),
    "TotalVariation": lambda n: dx.TotalVariation(),
}


def milliseconds(term: dx.Term, size: int) -> float:
    """The median time of the compiled prox on a noisy ramp, in float64."""
    v = jnp.asarray(np.random.default_rng(0).standard_normal(size) + np.linspace(-1, 1, size))
    term = jax.device_put(term)
    prox = jax.jit(lambda term, v: term.prox(v), donate_argnums=1)
    prox(term, v + 0).block_until_ready()
    times: list[float] = []
    while len(times) < 3 or (len(times) < 15 and sum(times) < 0.3):
        # The result overwrites this copy, so the time is not that of mapping fresh pages.
        copy = (v + 0).block_until_ready()
        start = time.perf_counter()
        prox(term, copy).block_until_ready()
        times.append(time.perf_counter() - start)
    return 1e3 * float(np.median(times))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("terms", nargs="*", metavar="TERM", help="default: all")
    names = parser.parse_args().terms or list(TERMS)
    if unknown := sorted(set(names) - set(TERMS)):
        parser.error(f"unknown terms {unknown}; choose from {list(TERMS)}")
    jax.config.update("jax_enable_x64", True)
    print("| term | 100,000 entries, ms | 1,000,000 entries, ms | ratio |")
    print("| --- | ---: | ---: | ---: |")
    too_steep = []
    for name in names:
        small, large = (milliseconds(TERMS[name](size), size) for size in SIZES)
        print(f"| `{name}` | {small:.2f} | {large:.1f} | {large / small:.1f} |", flush=True)
        if large > LIMIT * small:
            too_steep.append(name)
    if too_steep:
        sys.exit(f"more than {LIMIT} times the cost: {', '.join(too_steep)}")


if __name__ == "__main__":
    main()
