"""What a method is to solve."""

from typing import NamedTuple, cast

import jax

from optax_expgd._inputs import checkify, residuals
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.types import Count, Flag, Number, Tree
from optax_expgd._numerics import box, trees
from optax_expgd._numerics.blocks import Blocks, Layout, Precision
from optax_expgd._numerics.box import Box


class Function(NamedTuple):
    """An objective, as a function of real blocks. Most methods keep them in one vector."""

    objective: Objective
    layout: Layout

    @property
    def precision(self) -> Precision:
        """That of the function or of its constraints, whichever is coarser."""
        both = (self.layout.precision(part.dtype) for part in self.objective.parts)
        return max(both, key=lambda precision: precision.coarse)

    @property
    def constraints(self) -> "Function":
        assert self.objective.constraints is not None
        return Function(self.objective.constraints, self.layout)

    def value(self, x: jax.Array) -> jax.Array:
        return self.objective.value(self.layout.unpack((x,))).astype(x.dtype)

    def value_and_gradient(self, x: Blocks) -> tuple[jax.Array, Blocks]:
        (value, _), grad = self.objective.evaluate(self.layout.unpack(x))
        return value, self.layout.pack(grad)

    # The rest leave out the checks of `checkify`, which must have seen a point nearby.

    def gradient(self, x: Blocks) -> Blocks:
        return self.layout.pack(checkify.unchecked(self.objective, self.layout.unpack(x))[1])

    def residuals(self, x: jax.Array) -> jax.Array:
        point = self.layout.unpack((x,))
        found = checkify.ignored(self.objective, self.objective.value_and_aux, point)
        return residuals.ravel(found[1][0]).astype(x.dtype)

    def weighted_gradient(self, x: jax.Array, weights: jax.Array) -> jax.Array:
        """That of a weighted sum of the residuals."""
        return jax.vjp(self.residuals, x)[1](weights)[0]


class Resumption(NamedTuple):
    """What a run that was cut short must remember, or short runs might never get anywhere."""

    damping: jax.Array  # For SQP, the reciprocal of the trust region's radius.
    descended: Flag  # Whether the cost has clearly fallen since the first start.
    by_sqp: Flag  # Whether it is SQP that goes on.


class Problem(NamedTuple):
    objective: Objective
    x0: Tree
    box: Box | None = None
    limits: Box | None = None  # Of the constraints, as two vectors.
    tol: Number | None = None
    max_steps: Count = 0
    taken: Count = 0  # The steps of the runs that this one resumes.
    resumption: Resumption | None = None
    absolute_sigma: Flag = False  # For residuals: whether their standard deviation is 1.
    layout: Layout | None = None  # If there is one, `x0` and `box` are in its blocks.

    @property
    def function(self) -> Function:
        assert self.layout is not None
        return Function(self.objective, self.layout)

    @property
    def first_point(self) -> Tree:
        """`x0` as the objective takes it."""
        return self.x0 if self.layout is None else self.layout.unpack(self.x0)

    @property
    def valid(self) -> jax.Array:
        return xp.ones((), bool) if self.box is None else self.box.is_valid()

    @property
    def sides(self) -> Box | None:
        """A box of one block, as two vectors."""
        return self.box and Box(self.box.lower[0], self.box.upper[0])

    def meets_tol(self, grad_norm: jax.Array) -> Flag:
        return self.tol is not None and grad_norm <= self.tol

    def tol_at(self, success: Flag, grad_norm: jax.Array) -> jax.Array:
        """What a result reports. With no `tol`, that is the norm reached on success, or else 0."""
        tol = xp.where(success, grad_norm, 0) if self.tol is None else self.tol
        return xp.asarray(tol, grad_norm.dtype)

    def in_blocks(self, layout: Layout) -> "Problem":
        packed = box.pack(self.box, self.x0, layout)
        return self._replace(x0=layout.pack(self.x0), box=packed, layout=layout)

    def flat(self) -> "Problem":
        return self.in_blocks(Layout.of(self.x0).flat())

    def entered(self) -> "Problem":
        """With the start inside the box, and `tol` in the precision of the start."""
        x0 = self.x0 if self.box is None else box.enter(self.box, self.x0)
        tol = None if self.tol is None else xp.asarray(self.tol, trees.scalar_dtype(x0))
        return self._replace(x0=x0, tol=tol)

    def without_function(self) -> "Problem":
        """For the half of a stage that decides. What is compiled for that serves every function."""
        return self._replace(objective=cast(Objective, None), layout=None)
