"""Rules that soften a term into a function that is finite everywhere."""

from collections.abc import Iterator

import jax.numpy as jnp
from jax import Array

from dykstax._base.inputs import Numbers, as_scalar
from dykstax._base.lengths import length_of, resized
from dykstax._terms.ranges import finite, finite_not_negative
from dykstax._terms.rule import Rule
from dykstax._terms.term import Term, Traits, Violation, require_term


def _softened(traits: Traits) -> Traits:
    kept = Traits(separable=traits.separable, costly=traits.costly)
    return kept._replace(finite=True, smooth=True, bounded_below=traits.set or traits.bounded_below)


class Envelope(Rule):
    """Moreau's envelope, the smooth function ``min over z of term(z) + ‖x − z‖² / (2·step)``.

    >>> print(dx.Envelope(dx.L1Norm(), 1.0)([0.5, 3.0]))
    2.625
    """

    step: Array

    def __init__(self, term: Term, step: Numbers) -> None:
        term = require_term(term, self._label("term"))
        self._store(term=term, step=as_scalar(step, self._label("step")))

    @property
    def _traits(self) -> Traits:
        return _softened(self.term._traits)

    def _violations(self) -> Iterator[Violation]:
        yield Violation("step", "positive", self.step <= 0)
        yield from finite("step", self.step)

    def _prox(self, v: Array, step: Array) -> Array:
        both = self.step + step
        return self.step / both * v + step / both * self.term._prox(v, both)

    def _value(self, x: Array) -> Array:
        point = self.term._prox(x, self.step)
        coupling = jnp.sum(jnp.square(x - point)) / (2 * self.step)
        return coupling if self.term._traits.set else coupling + self.term._value(point)

    def _gradient(self, x: Array) -> Array:
        return (x - self.term._prox(x, self.step)) / self.step

    def _curvature(self, like: Array) -> Array:
        return jnp.ones_like(like) / self.step


class _SoftConstraint(Rule):
    scale: Array

    def _store_set(self, term: Term, scale: Numbers) -> None:
        if not require_term(term, self._label("set"))._traits.set:
            raise TypeError(
                f"{self._label('set')} must be a set, got the function {type(term).__name__}; "
                "`Envelope` softens a function"
            )
        self._store(term=term, scale=as_scalar(scale, self._label("scale")))

    def _violations(self) -> Iterator[Violation]:
        return finite_not_negative("scale", self.scale)

    def _nearest(self, x: Array) -> Array:
        return self.term._prox(x, jnp.ones((), x.dtype))


class Distance(_SoftConstraint):
    """The function ``scale·dist(x, set)``: an exact penalty once the scale is large enough.

    >>> print(dx.Distance(dx.L2Ball(), 2.0).prox([0.0, 5.0]).round(4))
    [0. 3.]
    """

    def __init__(self, set: Term, scale: Numbers = 1.0) -> None:
        self._store_set(set, scale)

    @property
    def _traits(self) -> Traits:
        return _softened(self.term._traits)._replace(separable=False, smooth=False)

    def _prox(self, v: Array, step: Array) -> Array:
        nearest, threshold = self._nearest(v), step * self.scale
        arrives = length_of(v - nearest) < threshold
        way = jnp.where(arrives, 0, v - nearest)
        return jnp.where(arrives, nearest, v - resized(way, jnp.where(arrives, 0, threshold)))

    def _value(self, x: Array) -> Array:
        return self.scale * length_of(x - self._nearest(x))


class SquaredDistance(_SoftConstraint):
    """The function ``½·scale·dist(x, set)²``.

    >>> print(dx.SquaredDistance(dx.L2Ball(), 3.0).prox([0.0, 5.0]).round(4))
    [0. 2.]
    """

    def __init__(self, set: Term, scale: Numbers = 1.0) -> None:
        self._store_set(set, scale)

    @property
    def _traits(self) -> Traits:
        return _softened(self.term._traits)

    def _prox(self, v: Array, step: Array) -> Array:
        nearest, stiffness = self._nearest(v), step * self.scale
        # Measured from the nearer end, so that a short step from a far set loses no digits.
        remaining = (v - nearest) / (1 + stiffness)
        return jnp.where(stiffness < 1, v - stiffness * remaining, nearest + remaining)

    def _value(self, x: Array) -> Array:
        return self.scale / 2 * jnp.sum(jnp.square(x - self._nearest(x)))

    def _gradient(self, x: Array) -> Array:
        return self.scale * (x - self._nearest(x))

    def _curvature(self, like: Array) -> Array:
        return self.scale * jnp.ones_like(like)
