"""A user's `solve`, traced once, as a function from a vector to arrays."""

import dataclasses
from collections.abc import Callable

import jax
import jax.numpy as jnp

from optax_expgd._inputs import start
from optax_expgd._inputs.program import Closure
from optax_expgd._jax import mesh
from optax_expgd._jax.types import Tree
from optax_expgd._methods.endings import NO_CONSTRAINT
from optax_expgd._multistart import causes
from optax_expgd._multistart.ranges import Ranges
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._results import endpoints
from optax_expgd._results.constrained import is_constrained
from optax_expgd._results.endpoints import Endpoint
from optax_expgd._results.fit import Fit
from optax_expgd._results.result import Result

Arrays = list[jax.Array]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Trip:
    """The arrays of a result, and the parts of it that the search reads."""

    arrays: Arrays
    x: jax.Array  # A vector.
    value: jax.Array
    grad_norm: jax.Array
    success: jax.Array
    cause: jax.Array  # Of a failure.


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Solver:
    closure: Closure
    ranges: Ranges
    layout: Layout  # Of the solution.

    def __call__(self, x: jax.Array) -> Trip:
        return self.closure(self.ranges.layout.unpack((x,)))

    @property
    def keeps_form(self) -> bool:
        """Whether a solution can serve as a start. `solve` may build its own from what it gets."""
        ours, its = self.ranges.layout, self.layout
        return (ours.treedef, ours.shapes, ours.size) == (its.treedef, its.shapes, its.size)

    @property
    def eps(self) -> float:
        return self.layout.precision(self.closure.program.outputs.value.dtype).coarse

    def endpoint(self, run: Trip) -> tuple[Endpoint, jax.Array]:
        """Also returns the widths. Without any, minima differ by their values alone."""
        width = self.ranges.width(run.x) if self.keeps_form else jnp.full_like(run.x, jnp.inf)
        return endpoints.endpoint(run.x, run.value, run.grad_norm, width, self.eps), width


def _check(found: object) -> None:
    if not isinstance(found, Fit | Result):
        raise TypeError(
            "`solve` must return the `Result` of `minimize` or the `Fit` of `least_squares`, as "
            f"`lambda start: minimize(fun, start)` does, got {type(found).__name__}."
        )
    if jnp.shape(found.nit):
        raise ValueError(
            f"`solve` must return one result, got a batch of shape {jnp.shape(found.nit)}. For "
            "many data sets, put `jax.vmap` around `multistart`."
        )


def trace(
    solve: Callable[[Tree], Result | Fit], x: Tree, frame: start.Frame, ranges: Ranges
) -> tuple[Solver, start.Frame]:
    """Also returns the frame that makes a result of the `arrays` of a run."""
    if not callable(solve):
        raise TypeError(f"`solve` must be a function of a start, got {type(solve).__name__}.")
    forms = []

    def run(x: Tree) -> Trip:
        _check(found := solve(frame.fill(x)))
        leaves, treedef = jax.tree.flatten(found)
        others = [None if isinstance(leaf, jax.Array) else leaf for leaf in leaves]
        solution = start.split("x", found.x)[0]
        layout = Layout.of(solution).flat()
        forms.append((layout, start.Frame(treedef, others)))
        value = found.cost if isinstance(found, Fit) else found.fun
        arrays = [leaf for leaf in leaves if isinstance(leaf, jax.Array)]
        # A weak type would change in the first round, which would then be compiled again.
        arrays = [jnp.asarray(a, a.dtype) if trees.is_numeric(a) else a for a in arrays]
        value = jnp.asarray(value, trees.scalar_dtype(value))
        cause = causes.of(found, value)
        if is_constrained(found):  # An infeasible point may be lower than any minimum.
            value = jnp.where(found.worst <= NO_CONSTRAINT, value, jnp.inf)
        return Trip(arrays, layout.pack(solution)[0], value, found.grad_norm, found.success, cause)

    closure = Closure.trace(run, x)
    axes = mesh.varying_axes((closure.data, ranges))
    if not axes <= mesh.varying_axes(x):  # Inside `shard_map`, later starts depend on the data.
        closure = Closure.trace(run, mesh.vary(x, axes))
    layout, result_frame = forms[-1]
    return Solver(closure.with_numbers_as_data(), ranges, layout), result_frame
