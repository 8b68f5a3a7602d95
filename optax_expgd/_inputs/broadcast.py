"""Finds a model of n values that meets n data as a row meets a column, and so makes n² terms.

A real grid has data of its own size. Pairs among the data alone, or among the variables alone, are
a kernel. Neither is refused.
"""

import math
from typing import NamedTuple

import jax
from jax.extend import core

from optax_expgd._inputs.program import Closure
from optax_expgd._jax import jaxprs
from optax_expgd._jax.types import AnyJaxpr, Tree

_ARITHMETIC = {"add", "sub", "mul", "div"}
_NEW_SHAPE = {"broadcast_in_dim", "reshape"}


class _Value(NamedTuple):
    varies: bool = False  # Whether it depends on the variables.
    on_purpose: bool = False  # Whether it comes from a column that `fun` has made of a vector.
    crossed: int = 0  # The n of a row and a column that it comes from, until a sum or a slice.
    row_sums: int = 0  # That n after a sum along one axis, until it meets another array.


def _shape(var: core.Var | core.Literal) -> tuple[int, ...]:
    shape = getattr(var.aval, "shape", ())
    return shape if all(isinstance(length, int) for length in shape) else ()


def _size(var: core.Var | core.Literal) -> int:
    return math.prod(_shape(var))


def _crosses(eqn: core.JaxprEqn) -> int:
    """The n of two operands with n entries that broadcast to n², or else 0."""
    if eqn.primitive.name not in _ARITHMETIC:
        return 0
    n, m = map(_size, eqn.invars)
    return n if n == m > 1 and _size(eqn.outvars[0]) == n * n else 0


class _Walk:
    def __init__(self) -> None:
        self.data: set[tuple[int, ...]] = set()  # The shapes of all that does not vary.
        self.summed: set[int] = set()

    def run(self, jaxpr: AnyJaxpr, inputs: list[_Value]) -> list[_Value]:
        known = dict(zip(jaxpr.invars, inputs, strict=True))

        def read(var: core.Var | core.Literal) -> _Value:
            return _Value() if isinstance(var, core.Literal) else known.get(var, _Value())

        for eqn in jaxpr.eqns:
            values = list(map(read, eqn.invars))
            if called := jaxprs.called(eqn):
                results = self.run(called, values)
            else:
                results = [self._result(eqn, values, var) for var in eqn.outvars]
            known.update(zip(eqn.outvars, results, strict=True))
        return list(map(read, jaxpr.outvars))

    def _result(
        self, eqn: core.JaxprEqn, values: list[_Value], var: core.Var | core.Literal
    ) -> _Value:
        name, shape, size = eqn.primitive.name, _shape(var), _size(var)
        varies = any(value.varies for value in values)
        if not varies and name != "broadcast_in_dim":
            self.data.add(shape)
        if name == "reduce_sum" and not values[0].on_purpose:
            n = values[0].crossed or values[0].row_sums
            if size > 1:
                return _Value(varies, row_sums=n)
            self.summed.add(n)
        if (n := _crosses(eqn)) and values[0].varies != values[1].varies:
            return _Value(varies, values[0].on_purpose or values[1].on_purpose, n)
        kept = [v for v, at in zip(values, eqn.invars, strict=True) if _size(at) == size]
        kept = values if name == "concatenate" else kept
        column = name in _NEW_SHAPE and len(_shape(eqn.invars[0])) == 1 and shape[-1:] == (1,)
        on_purpose = column or any(value.on_purpose for value in kept)
        crossed = max((value.crossed for value in kept), default=0)
        return _Value(varies, on_purpose, crossed, kept[0].row_sums if len(kept) == 1 else 0)


def check(function: Closure, x: Tree, has_residuals: bool) -> None:
    """Refuses such terms as residuals; and in a sum, unless `fun` itself made the column."""
    program = function.program
    if not any(map(_crosses, program.equations())):
        return
    variables = range(len(function.data), len(function.data) + len(jax.tree.leaves(x)))
    walk, inputs = _Walk(), program.jaxpr.invars
    walk.data.update(_shape(var) for i, var in enumerate(inputs) if i not in variables)
    outputs = walk.run(program.jaxpr, [_Value(i in variables) for i in range(len(inputs))])
    count = len(jax.tree.leaves(program.outputs[1][0])) if has_residuals else 0
    for n in walk.summed.union(value.crossed for value in outputs[1 : 1 + count]):
        if n and all(shape.count(n) < 2 and n * n not in shape for shape in walk.data):
            raise ValueError(
                f"In `fun`, the model and the data meet with the shapes ({n}, 1) and ({n},), which "
                f"broadcast to ({n}, {n}): every point is compared with every other. Give them one "
                f"shape, as with `.ravel()`. If that grid is meant, spread the data over it first, "
                f"with `jnp.broadcast_to(y, ({n}, {n}))`."
            )
