"""A user's `ranges`, as a map from the unit cube to starts."""

import dataclasses
from typing import TypeVar

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks, read_bounds
from optax_expgd._jax import arrays
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Tree
from optax_expgd._loop import forms
from optax_expgd._numerics import box
from optax_expgd._numerics.blocks import Layout
from optax_expgd._results.report import names

_LOGARITHMIC = 100  # A positive range whose ends differ by more than this factor.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Ranges:
    """Vectors with an entry for each variable. Both ends are infinite where there is no range."""

    x0: jax.Array
    lower: jax.Array
    upper: jax.Array
    sampled: jax.Array  # The positions of the variables that may have a range: the cube's axes.
    layout: Layout

    def first(self) -> jax.Array:
        return self._checked(self.x0)

    def start(self, point: jax.Array) -> jax.Array:
        """The start for a point of the cube."""
        lower, upper = self.lower[self.sampled], self.upper[self.sampled]
        low, high = self._scaled(lower), self._scaled(upper)
        between = (1 - point) * low + point * high  # Their difference could overflow.
        between = jnp.where(self._is_logarithmic(), jnp.exp(between), between)
        x = jnp.where(jnp.isfinite(lower), jnp.clip(between, lower, upper), self.x0[self.sampled])
        return self._checked(self.x0.at[self.sampled].set(x))

    def point(self, x: jax.Array) -> jax.Array:
        """The inverse of `start`. It lies outside the cube, or is NaN, where `x` is off a range."""
        low, high, at = (self._scaled(v[self.sampled]) / 2 for v in (self.lower, self.upper, x))
        return (at - low) / (high - low)

    def width(self, x: jax.Array) -> jax.Array:
        """The length of each range, in the units near `x` if it is logarithmic."""
        lower, upper = self.lower[self.sampled], self.upper[self.sampled]
        length = self._scaled(upper) - self._scaled(lower)
        near = jnp.maximum(jnp.abs(x[self.sampled]), lower)
        length = jnp.where(self._is_logarithmic(), near * length, length)
        return jnp.full_like(x, jnp.inf).at[self.sampled].set(length)

    def _is_logarithmic(self) -> jax.Array:
        lower, upper = self.lower[self.sampled], self.upper[self.sampled]
        return (lower > 0) & (upper > _LOGARITHMIC * lower)

    def _scaled(self, values: jax.Array) -> jax.Array:
        return jnp.where(self._is_logarithmic(), jnp.log(values), values)

    def _checked(self, x: jax.Array) -> jax.Array:
        """Traced ranges that are not valid make every start NaN."""
        given, finite = _given(self.lower, self.upper), _finite(self.lower, self.upper)
        return jnp.where(jnp.any(given) & jnp.all(finite | ~given), x, jnp.nan)


_Array = TypeVar("_Array", jax.Array, np.ndarray)


def _given(lower: _Array, upper: _Array) -> _Array:
    return (lower != -np.inf) | (upper != np.inf)


def _finite(lower: _Array, upper: _Array) -> _Array:
    return (-np.inf < lower) & (lower <= upper) & (upper < np.inf)


def read(ranges: Tree, x: chex.ArrayTree) -> Ranges:
    """Matches `ranges` to the variables, and checks all of it that is concrete."""
    try:
        limits = read_bounds.read(read_bounds.sides(ranges), x, "x0")
    except (TypeError, ValueError) as error:
        raise type(error)(read_bounds.renamed(str(error), "ranges")) from None

    # A traced end may be finite or not. Until the run, a finite one stands in for its range.
    def known(end: int) -> np.ndarray:
        def entries(leaf: Tree, *ends: Tree) -> np.ndarray:
            side = np.zeros((), leaf.dtype) if checks.is_traced(ends) else ends[end]
            return np.broadcast_to(side, leaf.shape)

        return names.entries(jax.tree.map(entries, x, *limits))

    lower, upper = known(0), known(1)
    given = _given(lower, upper)
    if open_ended := names.marked(x, given & ~_finite(lower, upper), root="x0"):
        raise ValueError(
            f"`ranges` must have two finite ends wherever it is given, but not so for {open_ended}."
            " It says where to draw the starts. Pass any limits to the solver, as its `bounds`."
        )
    if not given.any():
        raise ValueError(f"`ranges` must give some variable two finite ends, got {ranges!r}.")
    layout = Layout.of(x).flat()
    with arrays.using(np if forms.is_plain_call((x, limits)) else jnp):
        ends = [layout.pack(side)[0] for side in box.fill(limits, x)]
        sampled = xp.asarray(np.flatnonzero(given), np.int32)
        return jax.device_put(Ranges(layout.pack(x)[0], ends[0], ends[1], sampled, layout))
