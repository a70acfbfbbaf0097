"""What the methods for programs start from, and what they find."""

from typing import NamedTuple

from jax import Array

from dykstax._cones.product import Pairing


class Start(NamedTuple):
    x: Array
    y: Array | None  # with the segments a guess, or None
    segments: Array | None
    guessed: Array  # whether the guess is worth trying
    steps: Array  # already used
    max_steps: Array
    tol: Array


class Outcome(NamedTuple):
    x: Array
    y: Array
    segments: Array
    status: Array
    steps: Array
    residual: Array
    pairing: Pairing | None = None


class Proofs(NamedTuple):
    """Each is zero unless it has been proved."""

    normals: Array  # of infeasibility: one multiplier for each row
    ray: Array  # of endless descent
