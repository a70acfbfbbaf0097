"""The implicit rule for a point of the central path, where each row's value follows from its y.

∇f(x) + Kᵀy = 0        K x = image(y), on the rows that have a bound or a kink
"""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide, epsilon, far_away, largest, nan_where
from dykstax._base.control import linear_solve
from dykstax._derivative.factored import by_factor
from dykstax._derivative.implicit import partial_jvp, without_nan
from dykstax._derivative.system import Accuracy
from dykstax._kkt.matrices import Pair
from dykstax._linalg.spectral import variation
from dykstax._plan.program import Program
from dykstax._terms.bounds import Bounds


class Centred(NamedTuple):
    """A point that was found, and what the derivative needs to know about it. All constant."""

    point: Pair
    weight: Array
    held: Array  # the rows that the barrier has
    usable: Array  # False where the derivative is zero by definition
    found: Array
    accuracy: Accuracy


def _image(bounds: Bounds, weight: Array, held: Array, y: Array) -> Array:
    """The values at which the barrier has these slopes, in forms that do not cancel."""
    lower, upper, least, most = bounds
    soft = jnp.zeros_like(held) if most is None else held & jnp.isfinite(most - least)
    sided = held & ~soft & (lower < upper)
    sign, narrow = jnp.where(y < 0, -1, 1), sided & jnp.isfinite(upper - lower)
    push = jnp.where(sided, sign * y, 1)
    pinch = jnp.where(narrow, 2 * weight / jnp.where(narrow, upper - lower, 1), 0)
    root = jnp.hypot(pinch, push)
    slack = jnp.where(sided, weight * (1 + pinch / (root + push)) / (pinch + root), 0)
    image = jnp.where(held, jnp.where((y < 0) & ~soft | jnp.isinf(upper), lower, upper), 0)
    if most is None:
        return image - sign * slack

    def room(limit: Array, sign: int) -> Array:
        """What y leaves of a limit is known no better than to the rounding of that."""
        left, limit = jnp.where(soft, sign * (limit - y), 1), jnp.where(soft, limit, 0)
        known = jnp.maximum(left, epsilon(y) * jnp.abs(limit))
        return jax.lax.stop_gradient(known) + variation(left)

    return image - sign * slack + weight / room(most, 1) - weight / room(least, -1)


@jax.custom_jvp
def implicit_centre(program: Program, centred: Centred) -> Pair:
    """``centred.point``, as a function of the program."""
    return centred.point


@jax.numpy_dtype_promotion("standard")
def _rule(primals: Any, tangents: Any) -> tuple[Pair, Pair]:
    program, centred = primals
    point, usable = implicit_centre(program, centred), centred.usable
    # A failed member's NaN must not reach a sum over the batch, even multiplied by zero.
    x, y = (jnp.where(usable & centred.found, own, 0) for own in point)
    program, held = jax.tree.map(without_nan, program), centred.held & usable & centred.found

    def compliance_of(held: Array) -> Array:
        def image(y: Array) -> Array:
            return _image(program.bounds, centred.weight, held, y)

        return jax.jvp(image, (y,), (jnp.ones_like(y),))[1]

    held &= compliance_of(held) < far_away(y)
    compliance = compliance_of(held)
    frozen = jax.lax.stop_gradient((program, compliance))

    def conditions(program: Program) -> Array:
        least, most = program.bounds[2:]
        own = jnp.where(held, y, 0)
        if most is not None:  # a kink without any height has the mean of its two slopes
            own += jnp.where(~held & (least == most), least / 2 + most / 2, 0)
        gaps = program.image(x) - _image(program.bounds, centred.weight, held, y)
        gradient = program.objective.gradient(x) + program.force(own)
        return jnp.append(gradient, jnp.where(held, gaps, 0))

    def product(joined: Array) -> Array:
        dx, dy = jnp.split(joined, [x.size])
        bending = jax.jvp(program.objective.gradient, (x,), (dx,))[1]
        first = bending + program.force(jnp.where(held, dy, 0))
        return jnp.append(first, jnp.where(held, program.image(dx) - compliance * dy, 0))

    def solve(_: Any, rhs: Array) -> Array:
        size = largest(rhs := jnp.where(usable, rhs, 0))
        own = divide(rhs, size)
        solution, accurate = by_factor(frozen[0], held, frozen[1], None, own, centred.accuracy)
        failed = ~centred.found | (~accurate & (size > 0))
        return jnp.where(usable, nan_where(failed, size * solution), 0)

    change = jnp.where(usable, -partial_jvp(conditions, program, tangents[0]), 0)
    return point, Pair(*jnp.split(linear_solve(product, change, solve, solve), [x.size]))


implicit_centre.defjvp(_rule, symbolic_zeros=True)
