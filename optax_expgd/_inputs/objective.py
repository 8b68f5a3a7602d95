"""A user's function and data as they are now, in a form that `jit` can cache."""

import dataclasses
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import checks
from optax_expgd._inputs.program import Program
from optax_expgd._inputs.start import Frame
from optax_expgd._jax import mesh
from optax_expgd._numerics import trees


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *args)`. Its leaves are the numbers in `args` and the arrays that it closes over."""

    program: Program
    data: list[Any]
    args: list[Any]
    # A custom derivative rule is Python code, so only a trace of the gradient shows what it does.
    gradient: tuple[Program, list[Any]] | None

    @property
    def dtype(self) -> np.dtype:
        return self.program.jaxpr.outvars[0].aval.dtype

    def value_and_aux(self, x: chex.ArrayTree) -> tuple[jax.Array, Any]:
        return self.program(self.data, x, self.args)

    def value(self, x: chex.ArrayTree) -> jax.Array:
        return self.value_and_aux(x)[0]

    def aux(self, x: chex.ArrayTree) -> Any:
        """The auxiliary output. If there is none, nothing is evaluated."""
        outputs = self.program.out_tree.unflatten(self.program.jaxpr.outvars)
        return self.value_and_aux(x)[1] if jax.tree.leaves(outputs[1]) else outputs[1]

    def evaluate(self, x: chex.ArrayTree) -> tuple[tuple[jax.Array, Any], chex.ArrayTree]:
        """The value and the auxiliary output, and the direction of steepest ascent."""
        if self.gradient is None:
            out, grad = jax.value_and_grad(self.value_and_aux, has_aux=True)(x)
        else:
            out, grad = self.gradient[0](self.gradient[1], x, self.args)
        # For complex parameters that is the conjugate of JAX's gradient.
        return out, jax.tree.map(jnp.conj, grad)


def _checked(out: Any, has_aux: bool) -> tuple[jax.Array, Any]:
    is_pair = isinstance(out, tuple | list) and len(out) == 2
    if has_aux and not is_pair:
        raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
    value, aux = out if has_aux else (out, None)
    if not trees.is_numeric(value):
        hint = " Set `has_aux=True` if it returns (value, aux)." if is_pair else ""
        raise TypeError(f"`fun` must return a scalar, got {type(value).__name__}.{hint}")
    if np.shape(value) != ():
        raise ValueError(f"`fun` must return a scalar, got shape {np.shape(value)}.")
    dtype = jnp.result_type(value)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"`fun` must return a real floating-point scalar, got {dtype}.")
    return jnp.asarray(value, dtype), aux


def trace(
    fun: Callable[..., Any], x: chex.ArrayTree, frame: Frame, args: Any, has_aux: bool
) -> tuple[Objective, chex.ArrayTree]:
    """Traces `fun` afresh. Also returns `x`, typed as the iterates will be inside `shard_map`."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}.")
    has_aux = checks.flag("has_aux", has_aux)
    leaves, treedef = jax.tree.flatten(args if isinstance(args, tuple) else (args,))
    traced = [trees.is_numeric(leaf) and not isinstance(leaf, bool) for leaf in leaves]
    numbers = [trees.snapshot(leaf) for leaf, keep in zip(leaves, traced, strict=True) if keep]

    def call(x: chex.ArrayTree, numbers: list[Any]) -> tuple[jax.Array, Any]:
        rest = iter(numbers)
        filled = [next(rest) if keep else leaf for leaf, keep in zip(leaves, traced, strict=True)]
        return _checked(fun(frame.fill(x), *jax.tree.unflatten(treedef, filled)), has_aux)

    x = mesh.vary(x, mesh.varying_axes(x))
    program, data = Program.trace(call, x, numbers)
    ours, its = mesh.varying_axes(x), mesh.varying(program.jaxpr.outvars[0].aval)
    if not its <= ours:
        # Each device has its own problem. JAX would sum their gradients if they shared `x`.
        return trace(fun, mesh.vary(x, its), frame, args, has_aux)
    if its != ours and any(eqn.primitive.name.startswith("psum") for eqn in program.equations()):
        raise ValueError(
            f"`fun` sums over the axes {sorted(ours - its)} of `shard_map`, along which the start "
            "is split. To shard the parameters, call the solver under `jit`, outside `shard_map`."
        )
    if not program.has_custom_rules:
        return Objective(program, data, numbers, None), x
    gradient = Program.trace(jax.value_and_grad(call, has_aux=True), x, numbers)
    return Objective(program, data, numbers, gradient), x
