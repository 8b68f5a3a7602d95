"""A user's function and its derivatives as they are now, in a form that `jit` can cache."""

import contextlib
import dataclasses
import functools
from collections.abc import Callable, Hashable, Iterable

import chex
import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._inputs import broadcast, cache, checks, cures, data, rules
from optax_expgd._inputs.program import Closure, Program
from optax_expgd._inputs.rules import NO_DERIVATIVE
from optax_expgd._inputs.start import Frame
from optax_expgd._jax import jaxprs, mesh, precision, tangents
from optax_expgd._jax.types import Tree, TreeDef
from optax_expgd._numerics import blocks, jacobian, trees
from optax_expgd._numerics.blocks import Blocks, Layout

Call = Callable[..., Tree]


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Objective:
    """`fun(x, *args)`. Its leaves are the numbers in `args` and the arrays that it closes over.

    The loops use traces of its derivatives, which take `function.data` as their first argument.
    """

    function: Closure
    args: list[Tree]
    gradient: Closure
    jacobian: Closure | None = None  # Of the residuals, for `least_squares`.
    constraints: "Objective | None" = None  # Their values are its residuals.

    @property
    def dtype(self) -> np.dtype:
        return self.function.program.outputs[0].dtype

    @property
    def parts(self) -> list["Objective"]:
        """The function alone, and then any constraints."""
        if self.constraints is None:
            return [self]
        return [dataclasses.replace(self, constraints=None), self.constraints]

    def is_constant(self, x: chex.ArrayTree) -> bool:
        """Whether its code makes no use of the variables."""
        first = len(self.function.data)
        return not any(self.function.program.used[first : first + len(jax.tree.leaves(x))])

    def value_and_aux(self, x: chex.ArrayTree) -> tuple[jax.Array, Tree]:
        return self.function(x, self.args)

    def value(self, x: chex.ArrayTree) -> jax.Array:
        return self.value_and_aux(x)[0]

    def evaluate(self, x: chex.ArrayTree) -> tuple[tuple[jax.Array, Tree], chex.ArrayTree]:
        """The value and the auxiliary output, and the direction of steepest ascent."""
        out, grad = self.gradient(self.function.data, x, self.args)
        # For complex parameters that is the conjugate of JAX's gradient.
        return out, jax.tree.map(jnp.conj, grad)

    def linearize(self, x: chex.ArrayTree, scale: jax.Array | None = None) -> jax.Array:
        """The columns of the Jacobian in x/scale and then the residuals, as rows of one array."""
        assert self.jacobian is not None
        scale = jnp.ones_like(Layout.of(x).flat().pack(x)[0]) if scale is None else scale
        return self.jacobian(self.function.data, x, self.args, scale)

    def gradient_in(self, layout: Layout) -> Callable[[Blocks], Blocks]:
        """The gradient as a real function."""
        return lambda x: layout.pack(self.evaluate(layout.unpack(x))[1])

    def value_fn(self, x: chex.ArrayTree) -> jax.Array:
        """The value, for a line search to differentiate."""
        return (_value if self.function.program.has_custom_rules else Objective.value)(self, x)

    def second_derivative(
        self, x: chex.ArrayTree, moving: Iterable[int] = ()
    ) -> Closure | Exception:
        """A trace of the gradient's derivative in `x` and the given leaves, or why it has none."""
        if self.gradient.program.is_unrolled:
            return ValueError(cures.UNROLLED)
        try:
            return Closure.trace(rules.pulled_back(_slope, moving), self, x)
        except NO_DERIVATIVE as error:
            return error

    def without_hessian(self, x: chex.ArrayTree, moving: Iterable[int] = ()) -> Exception | None:
        if self.constraints is not None:
            own, constraints = self.parts
            own_moving, others = self._split(moving)
            return own.without_hessian(x, own_moving) or constraints.without_hessian(x, others)
        second = self.second_derivative(x, moving)
        return second if isinstance(second, Exception) else None

    def rules(self, order: int, x: Tree, moving: Iterable[int] = ()) -> Hashable:
        """Tells equal objectives apart whose first or second derivatives differ."""
        if self.constraints is not None:
            pairs = zip(self.parts, self._split(moving), strict=True)
            return tuple(part.rules(order, x, own) for part, own in pairs)
        closure, fun = (self.function, Objective.value) if order == 1 else (self.gradient, _slope)
        if not closure.program.has_custom_rules:
            return ()
        return rules.fingerprint(fun, 1, moving, self, x)

    def key(self, *inputs: Tree, order: int = 0, moving: Iterable[int] = ()) -> Hashable | None:
        """The key in `cache` for a function of this objective, `x` and other inputs.

        `order` is that of the derivative that it takes itself, and the transformations around it
        may take more. Under `jit` there is no telling how many, so no key would be safe.
        """
        if self.constraints is not None:
            pairs = zip(self.parts, self._split(moving), strict=True)
            keys = tuple(part.key(*inputs, order=order, moving=own) for part, own in pairs)
            return None if None in keys else keys
        if not self.function.program.has_custom_rules:
            return ()
        pending = tangents.pending((self, inputs))
        if pending is None:
            return None
        if not pending:
            return self.rules(order, inputs[0], moving) if order else ()
        moving, depth = sorted(set(moving).union(*pending)), len(pending) + (order > 0)
        funs = Objective.value_and_aux, Objective.evaluate
        return tuple(rules.fingerprint(fun, depth, moving, self, inputs[0]) for fun in funs)

    def _split(self, moving: Iterable[int]) -> tuple[list[int], list[int]]:
        """The positions of some leaves, within each of the two `parts`."""
        own, others = (len(jax.tree.leaves(part)) for part in self.parts)
        return [i for i in moving if i < own], [i - own for i in moving if 0 <= i - own < others]


def _slope(objective: Objective, x: chex.ArrayTree) -> chex.ArrayTree:
    return objective.gradient(objective.function.data, x, objective.args)[1]


@jax.custom_jvp
def _value(objective: Objective, x: chex.ArrayTree) -> jax.Array:
    return objective.value(x)


def _value_jvp(primals: tuple, changes: Tree) -> tuple[jax.Array, jax.Array]:
    if tangents.moving(changes[0]):
        return tangents.jvp(Objective.value, primals, tangents.moving(changes))
    (value, _), grad = primals[0].evaluate(primals[1])
    slopes = jax.tree.leaves(grad)
    terms = [jnp.sum((slopes[i].conj() * t).real) for i, t in tangents.moving(changes[1]).items()]
    return value, sum(terms, jnp.zeros_like(value)).astype(value.dtype)


_value.defjvp(_value_jvp, symbolic_zeros=True)


def scalar(value: Tree, aux: Tree) -> tuple[jax.Array, Tree]:
    """Checks the output of a function to be minimized."""
    if not trees.is_numeric(value):
        hint = " Set `has_aux=True` if it returns (value, aux)." if _is_pair(value) else ""
        raise TypeError(f"`fun` must return a scalar, got {type(value).__name__}.{hint}")
    if np.shape(value) != ():
        raise ValueError(f"`fun` must return a scalar, got shape {np.shape(value)}.")
    dtype = jnp.result_type(value)
    if not jnp.issubdtype(dtype, jnp.floating):
        raise TypeError(f"`fun` must return a real floating-point scalar, got {dtype}.")
    return jnp.asarray(value, dtype), aux


def _is_pair(out: Tree) -> bool:
    return isinstance(out, tuple | list) and len(out) == 2


def bind(
    fun: Call, frame: Frame, args: tuple[Tree, ...], has_aux: bool, read: Call = scalar
) -> tuple[Call, list[Tree]]:
    """`fun` as a function of the variables and of the numbers in `args`; and those numbers."""
    if not callable(fun):
        raise TypeError(f"`fun` must be callable, got {fun!r}.")
    has_aux = checks.flag("has_aux", has_aux)
    leaves, treedef = jax.tree.flatten(args)
    traced = list(map(data.is_input, leaves))

    def call(x: chex.ArrayTree, numbers: list[Tree]) -> tuple[jax.Array, Tree]:
        rest = iter(numbers)
        filled = [next(rest) if keep else leaf for leaf, keep in zip(leaves, traced, strict=True)]
        out = fun(frame.fill(x), *jax.tree.unflatten(treedef, filled))
        if has_aux and not _is_pair(out):
            raise TypeError("With `has_aux=True`, `fun` must return a pair (value, aux).")
        return read(*out) if has_aux else read(out, None)

    return call, [trees.snapshot(leaf) for leaf, keep in zip(leaves, traced, strict=True) if keep]


def derive(
    how: Call, call: Call, function: Closure, x: Tree, numbers: Tree, *types: Hashable
) -> Closure:
    """A trace of `how(call, x, numbers, *others)`, where `function` is that of `call`."""
    if function.program.has_custom_rules:
        return Closure.trace(
            lambda _, *inputs: how(call, *inputs), function.data, x, numbers, *types
        )
    leaves, treedef = jax.tree.flatten((function.data, x, numbers))
    return _derive(how, function.program, treedef, tuple(map(jax.typeof, leaves)), types)


@functools.lru_cache(cache.SIZE)
@trees.mixing_dtypes
def _derive(
    how: Call,
    program: Program,
    treedef: TreeDef,
    types: tuple[Hashable, ...],
    others: tuple[Hashable, ...],
) -> Closure:
    def derived(closed: list[Tree], *inputs: Tree) -> Tree:
        return how(Closure(program, closed), *inputs)

    return Closure.trace(derived, *treedef.unflatten(types), *others)


def _gradient(call: Call, x: Tree, numbers: Tree) -> Tree:
    return jax.value_and_grad(call, has_aux=True)(x, numbers)


def works_forward(call: Call, x: Tree, numbers: Tree) -> bool:
    """Whether `call` has a derivative in forward mode."""
    try:
        traced = jax.make_jaxpr(lambda x: jax.jvp(lambda x: call(x, numbers), (x,), (x,)))(x)
    except NO_DERIVATIVE:
        return False
    return all(eqn.primitive.name not in jaxprs.BACKWARD_ONLY for eqn in jaxprs.equations(traced))


def of(call: Call, x: chex.ArrayTree, numbers: list[Tree]) -> tuple[Objective, chex.ArrayTree]:
    """Traces a result of `bind`. Also returns `x`, typed as iterates will be inside `shard_map`."""
    x = mesh.vary(mesh.on_mesh(x) if mesh.is_set() else x, mesh.varying_axes(x))
    function = Closure.trace(call, x, numbers)
    ours, its = mesh.varying_axes(x), mesh.varying(function.program.outputs[0])
    if not its <= ours:
        # Each device has its own problem. JAX would sum their gradients if they shared `x`.
        return of(call, mesh.vary(x, its), numbers)
    if its != ours and any(name.startswith("psum") for name in function.program.primitives):
        raise ValueError(
            f"`fun` sums over the axes {sorted(ours - its, key=str)} of `shard_map`, along which "
            "the start is split. To shard the parameters, call the solver under `jit`, outside "
            "`shard_map`."
        )
    try:
        return Objective(function, numbers, derive(_gradient, call, function, x, numbers)), x
    except NO_DERIVATIVE as error:
        if not works_forward(call, x, numbers):
            raise
        if not jacobian.fits(x, function.program.outputs):
            raise ValueError(
                f"`fun` has only a forward derivative, which serves up to {jacobian.MAX_COLUMNS:,} "
                f"variables, but the start has {blocks.real_size(x):,}. Use `lax.scan` in place of "
                "`lax.while_loop`, an adjoint with reverse mode, or `jax.custom_vjp`."
            ) from error
    forward = functools.partial(jacobian.reversible(Closure.__call__), function)
    either = Closure.trace(forward, x, numbers)
    return Objective(either, numbers, derive(_gradient, forward, either, x, numbers)), x


def trace(
    fun: Call, x: chex.ArrayTree, frame: Frame, args: Tree, has_aux: bool, precise: bool
) -> tuple[Objective, chex.ArrayTree]:
    """Traces a function with a scalar value afresh; if `precise`, with full matrix products."""

    def attempt(args: tuple[Tree, ...]) -> tuple[Objective, chex.ArrayTree]:
        call, numbers = bind(fun, frame, args, has_aux)
        return of(call, x, numbers)

    with precision.full() if precise else contextlib.nullcontext():
        traced, x = data.trace_with(attempt, args)
    broadcast.check(traced.function, x, has_residuals=False)
    return traced, x
