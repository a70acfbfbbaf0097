"""Mehrotra's predictor and corrector, from one factor."""

from typing import NamedTuple, Self

import jax
import jax.numpy as jnp
from jax import Array

from dykstax._base.arithmetic import divide
from dykstax._base.control import count_through, typed_like
from dykstax._kkt.lanewise import in_any_lane, reduced, summed
from dykstax._kkt.matrices import Pair
from dykstax._kkt.system import LOOSE
from dykstax._methods.interior.setting import Setting
from dykstax._methods.interior.sides import SIGNS, Position, Sides, net

TO_BOUNDARY, CAUTIOUS_SHARE = 0.995, 0.9  # of the way to the boundary, that a step may go
MOST_KRYLOV_STEPS = 30
ROUGHEST, FORCING, FINEST = 1e-6, 0.01, 1e-16  # a refined solve's residual: at most, times μ, least


class Residuals(NamedTuple):
    """How far a position is from the central path."""

    gradient: Array
    misfit: Array  # of each side
    largest: Pair
    sizes: Pair
    gap: Array  # the sum of all products s·z
    pairs: Array  # their number

    @classmethod
    def at(cls, setting: Setting, sides: Sides, position: Position) -> Self:
        form, (point, s, z, _) = setting.form, position
        bending, force, image = form.system.products(point)
        gradient = form.slope + bending + force
        misfit = net(s) - sides.gaps(image - form.compliance * point.y)
        misses = jnp.where(sides.live[0] | sides.pinned, jnp.abs(misfit), 0)
        gap, count, x, y, *largest = reduced(
            sums=[s * z, 1.0 * sides.live],
            peaks=[*setting.extents(point, bending), jnp.abs(gradient), misses],
        )
        sizes = setting.sizes(Pair(x, y))
        return cls(gradient, misfit, Pair(*largest), sizes, gap, jnp.maximum(count, 1))

    @property
    def mu(self) -> Array:
        return self.gap / self.pairs

    @property
    def relative_mu(self) -> Array:
        return self.mu / (self.sizes.x * self.sizes.y)

    @property
    def errors(self) -> Pair:
        """The imbalance and the violation, relative to the sizes."""
        return Pair(self.largest.x / self.sizes.y, self.largest.y / self.sizes.x)


class Direction(NamedTuple):
    move: Pair
    aim: Array  # the relative change of each product s·z, to first order
    rate: Array  # that of z
    lengths: Pair


def direction_at(
    setting: Setting,
    sides: Sides,
    position: Position,
    seen: Residuals,
    regularization: Pair,
    refining: Array,
    corrects: Array,
    cautious: Array,
) -> Direction:
    """The solves are refined in the ``refining`` lanes.

    The corrector allows for the curvature of a whole predictor step, which can make it cycle. In
    the ``cautious`` lanes it allows for the part of that step that can be taken, and
    stays farther inside.
    """
    form, (point, s, z, _), live = setting.form, position, sides.live

    # The two sides of a row are springs in parallel, and each takes its share of a change of y.
    resistance = s[0] / z[0] + s[1] / z[1] if len(s) == 2 else s[0] / z[0]
    springs = jnp.where(live[0], 1 / resistance, 0)
    give = 1 / jnp.maximum(springs[0] + springs[1], 1 / LOOSE)
    shares = springs * give
    compliance = form.compliance + jnp.where(sides.pinned, 0, give)
    factored = form.system.factor(compliance, regularization)

    def solve(rhs: Pair) -> Pair:
        def refined() -> Pair:
            accuracy = jnp.clip(FORCING * seen.relative_mu, FINEST, ROUGHEST)
            most = jnp.where(refining, MOST_KRYLOV_STEPS, 1)
            return factored.refined(rhs, seen.sizes, accuracy, most, refining).solution

        return jax.lax.cond(in_any_lane(refining), refined, lambda: factored.solve(rhs))

    def following(turn: Array, last: Direction) -> Direction:
        def corrected() -> Array:
            products, slack_rate = s * z, last.aim - last.rate
            growth = (1 + last.lengths.x * slack_rate) * (1 + last.lengths.y * last.rate)
            centring = jnp.clip(divide(summed(products * growth), seen.gap), 0, 1) ** 3
            trust = jnp.where(cautious, last.lengths.x * last.lengths.y, 1)
            aim = centring * seen.mu / products - 1 - trust * slack_rate * last.rate
            return typed_like(jnp.where(live, aim, 0), last.aim)

        aim = jax.lax.cond(turn == 0, lambda: last.aim, corrected)
        pulls = seen.misfit + net(s * aim)
        ends = jnp.where(sides.pinned, -seen.misfit[0], shares[1] * pulls[1] - shares[0] * pulls[0])
        move = solve(Pair(-seen.gradient, ends))
        dz = SIGNS * shares * move.y + shares[0] * springs[1] * (pulls[0] + pulls[1])
        rate = jnp.where(live, (dz[None] if len(z) == 1 else jnp.stack([dz, -dz])) / z, 0)
        # Curvature ties the multipliers to x, so that unequal steps would unbalance the forces.
        falls = reduced(peaks=[rate - aim, -rate])
        share = jnp.where(cautious, CAUTIOUS_SHARE, TO_BOUNDARY)
        least = jnp.maximum(jnp.where(setting.is_linear, 0, jnp.maximum(*falls)), share)
        lengths = Pair(*(share / jnp.maximum(own, least) for own in falls))
        return Direction(move, aim, rate, lengths)

    first = Direction(point, jnp.where(live, -1.0, 0 * s), s, seen.sizes)
    return count_through(0, 1 + corrects, following, first)
