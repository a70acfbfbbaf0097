"""The convex conjugate of a term, from the term's own prox."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array
from jax.lax import stop_gradient

from dykstax._base.arithmetic import epsilon, inner, largest, select
from dykstax._base.control import if_any, loop, varying_alike
from dykstax._base.layout import Layout
from dykstax._terms.rule import Rule
from dykstax._terms.term import Term, Traits, indicator, require_term

FIRST_STEP, GROWTH, LAST_STEP = 1e-12, 16.0, 1e24


class Conjugate(Rule):
    """The function ``sup over z of ⟨x, z⟩ − term(z)``: for a set, its support function.

    The prox is one prox of the term, by Moreau's identity. The value takes up to 30 of them. It
    counts as a function even where it is an indicator, as for a norm, so it goes to `solve`.

    >>> largest_entry = dx.Conjugate(dx.Simplex())
    >>> print(largest_entry.prox([3.0, 1.0]).round(4), largest_entry([3.0, 1.0]).round(4))
    [2. 1.] 3.0
    """

    def __init__(self, term: Term) -> None:
        self._store(term=require_term(term, self._label("term")))

    @property
    def _traits(self) -> Traits:
        if isinstance(self.term, Conjugate):
            return self.term.term._traits
        return Traits(separable=self.term._traits.separable, costly=self.term._traits.costly)

    def _bind(self, layout: Layout) -> Term:
        if isinstance(self.term, Conjugate):
            return self.term.term._bind(layout)
        return super()._bind(layout)

    def _prox(self, v: Array, step: Array) -> Array:
        point = _by_moreau(self.term, v, step)
        # From afar, cancellation may leave the point outside the domain. The shortest step from
        # there brings it back.
        term, frozen = stop_gradient((self.term, point))
        far = largest(stop_gradient(v)) * epsilon(v) ** 0.25 > largest(frozen)
        mended = if_any(far, lambda: _by_moreau(term, frozen, jnp.zeros((), v.dtype)), frozen)
        return point + jnp.where(jnp.isfinite(mended), mended - frozen, 0)

    def _value(self, x: Array) -> Array:
        start = _supremum(stop_gradient(self.term._prepared()), stop_gradient(x))
        inside = indicator(start.defect, x)
        z, step = jnp.where(inside == 0, start.z, 0), jnp.where(inside == 0, start.step, 1)

        # Two more steps of the search carry the first and second derivatives of the maximizer.
        def advance(z: Array, _: None) -> tuple[Array, None]:
            return self.term._prox(z + step * x, step), None

        z = jax.lax.scan(advance, varying_alike(z, x, self.term), length=2)[0]
        value = inner(x, z) - (0 if self.term._traits.set else self.term._value(z))
        return jnp.where(inside == 0, value, inside)


def _by_moreau(term: Term, v: Array, step: Array) -> Array:
    # A shorter step would overflow v / step, and moves v by less than its rounding anyway.
    tiny = float(jnp.finfo(v.dtype).tiny)
    shortest = jnp.maximum(tiny**0.4 * largest(stop_gradient(v)), tiny**0.45)
    step = jnp.where(step < shortest, step + stop_gradient(shortest - step), step)
    scaled = v / step
    return step * (scaled - term._prox(scaled, 1 / step))


class _Iterate(NamedTuple):
    z: Array
    step: Array
    defect: Array  # how far x is from a subgradient of the term at z


def _supremum(term: Term, x: Array) -> _Iterate:
    """The maximizer, by the proximal point algorithm with growing steps.

    Outside the domain it runs away, and the defect tends to the distance from the domain. If only
    rounding put x there, the answer is the first iterate that came close enough.
    """
    rounding = epsilon(x)
    target = rounding**0.75 * largest(x)

    def running(state: tuple[_Iterate, _Iterate]) -> Array:
        return (state[0].defect > target) & (state[0].step < LAST_STEP)

    def advance(state: tuple[_Iterate, _Iterate]) -> tuple[_Iterate, _Iterate]:
        last, first_close = state
        step = GROWTH * last.step
        z = term._prox(last.z + step * x, step)
        # A step too short to show in z proves nothing.
        new = _Iterate(z, step, (largest(z - last.z) + rounding * largest(z)) / step)
        return new, select(indicator(first_close.defect, x) == 0, first_close, new)

    zero = jnp.zeros_like(x, shape=())
    start = _Iterate(jnp.zeros_like(x), zero + FIRST_STEP, zero + jnp.inf)
    last, first_close = loop(running, advance, varying_alike((start, start), term))
    return select((last.defect <= target) | (target == 0), last, first_close)
