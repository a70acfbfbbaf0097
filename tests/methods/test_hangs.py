"""Batched factorizations must not wait for each other. Each case runs in a process with a limit.

As a script, ``python tests/methods/test_hangs.py CASE RUNS`` runs one of them as often as asked.
"""

import os
import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import dykstax as dx

pytestmark = pytest.mark.defaults

SECONDS = 240


def own_programs(rng):
    """Every member has its own Hessian and rows, and every one of those gets a gradient."""
    roots, G = rng.normal(size=(64, 48, 48)), rng.normal(size=(64, 30, 48))
    P = roots @ roots.swapaxes(1, 2) / 48 + 0.01 * np.eye(48)

    def loss(*data):
        return jnp.sum(jax.vmap(lambda *own: dx.solve_qp(*own, h=1.0).unwrap())(*data) ** 2)

    return jax.grad(loss, (0, 1, 2)), (P, rng.normal(size=(64, 48)), G)


def interior_points(rng):
    """Two batches that do not depend on each other, with dense factors in every step."""
    G = rng.normal(size=(2, 16, 90, 80))

    def loss(G, x0):
        layer = jax.vmap(
            lambda G: dx.project(x0, dx.Polyhedron(G, upper=1.0), method=dx.InteriorPoint())
        )
        return jnp.sum(layer(G[0]) * layer(G[1]))

    return jax.grad(loss), (G, rng.normal(size=80))


def spectral_terms(rng):
    """Many factorizations that do not depend on each other, so that XLA starts them together."""

    def proxes(v):
        terms = [dx.PSDCone(), dx.NuclearNorm(), dx.SpectralBall(), dx.Fantope(3)]
        values = [dx.NegLogDet()(v @ v.T + shift * jnp.eye(50)) for shift in range(1, 13)]
        return [term.prox(scale * v) for term in terms for scale in (1, 2, 3)], values

    return jax.vmap(proxes), (rng.normal(size=(12, 50, 50)),)


CASES = {case.__name__: case for case in (own_programs, interior_points, spectral_terms)}


@pytest.mark.parametrize(
    "name",
    [
        "own_programs",
        "spectral_terms",
        pytest.param("interior_points", marks=pytest.mark.exhaustive),
    ],
)
def test_a_batch_does_not_hang(name):
    environment = {**os.environ, "PYTHONPATH": str(Path(__file__).parents[2])}
    ran = subprocess.run(
        [sys.executable, __file__, name, "20"],
        env=environment,
        capture_output=True,
        text=True,
        timeout=SECONDS,
    )
    assert ran.returncode == 0, ran.stderr


if __name__ == "__main__":
    function, arguments = CASES[sys.argv[1]](np.random.default_rng(0))
    compiled = jax.jit(function)
    for _ in range(int(sys.argv[2])):
        assert all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(compiled(*arguments)))
