"""Hints that change how XLA runs a program, and not what it computes."""

from collections.abc import Callable
from typing import TypeVar

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.extend.core import Primitive
from jax.interpreters import mlir

from optax_expgd._jax import arrays, jaxprs, mesh
from optax_expgd._jax.types import AnyJaxpr, Flag, Tree

_T = TypeVar("_T")


def once(tree: _T) -> _T:
    """Asks XLA to compute `tree` once, and not again inside every kernel that reads it."""
    return tree if arrays.is_numpy() else jax.lax.optimization_barrier(tree)


@jax.custom_batching.custom_vmap
def any_lane(condition: jax.Array) -> jax.Array:
    """One answer for all lanes of `vmap`, where a `cond` would otherwise run both branches."""
    return condition


@any_lane.def_vmap
def _any_lane_vmap(size: int, batched: object, condition: jax.Array) -> tuple[jax.Array, bool]:
    return any_lane(jnp.any(condition)), False


def if_any_lane(condition: jax.Array, if_true: Callable[[], _T], otherwise: _T) -> _T:
    """`if_true()`, unless no lane has need of it."""
    if arrays.is_numpy():
        return if_true() if condition else otherwise
    return jax.lax.cond(any_lane(condition), if_true, lambda: otherwise)


def while_any_lane(goes_on: Callable[[_T], Flag], body: Callable[[_T], _T], first: _T) -> _T:
    """A `lax.while_loop` whose condition is the same for all lanes, as `checkify` demands."""
    return jax.lax.while_loop(
        lambda carry: any_lane(goes_on(carry)),
        lambda carry: jax.lax.cond(goes_on(carry), body, lambda same: same, carry),
        first,
    )


@jax.custom_batching.custom_vmap
def mean_over_lanes(value: jax.Array) -> jax.Array:
    """The mean over all lanes of `vmap`."""
    return value


@mean_over_lanes.def_vmap
def _mean_over_lanes_vmap(size: int, batched: object, value: jax.Array) -> tuple[jax.Array, bool]:
    return mean_over_lanes(jnp.mean(value)), False


def by_platform(cpu: Callable[..., _T], default: Callable[..., _T], args: Tree) -> _T:
    """Like `lax.platform_dependent`, but `default` is traced only if it is lowered.

    Batching a loop takes as long as all other tracing, and most programs never need the result.
    """
    closed, shapes = jax.make_jaxpr(cpu, return_shape=True)(args)
    leaves, treedef = jax.tree.flatten(args)

    def traced(*leaves: jax.Array) -> list[jax.Array]:
        return jax.core.eval_jaxpr(jaxprs.unclosed(closed), closed.consts, *leaves)

    def flat(*leaves: jax.Array) -> list[jax.Array]:
        return jax.tree.leaves(default(jax.tree.unflatten(treedef, leaves)))

    def deferred(*leaves: jax.Array) -> list[jax.Array]:
        return _deferred.bind(*leaves, fun=flat, types=tuple(closed.out_avals))

    plain = not closed.effects and not mesh.is_set()
    out = jax.lax.platform_dependent(*leaves, cpu=traced, default=deferred if plain else flat)
    return jax.tree.unflatten(jax.tree.structure(shapes), out)


def _call(*leaves: jax.Array, fun: Callable[..., _T], types: object) -> _T:
    return fun(*leaves)


_deferred = Primitive("optax_expgd_deferred")
_deferred.multiple_results = True
_deferred.def_impl(_call)
_deferred.def_abstract_eval(lambda *_, fun, types: list(types))
mlir.register_lowering(_deferred, mlir.lower_fun(_call))


# What XLA's CPU compiler can emit as plain loops, with no call into a library.
_PLAIN = frozenset(
    """abs acos acosh add add_any and argmax argmin asin asinh atan atan2 atanh broadcast_in_dim
    cbrt ceil clamp complex concatenate cond conj convert_element_type copy cos cosh
    custom_jvp_call custom_vjp_call div dot_general dynamic_slice dynamic_update_slice empty2 eq
    erf erfc exp exp2 expm1 floor ge gt imag integer_pow iota is_finite jit le log log1p logistic
    lt max min mul ne neg not optimization_barrier or pad pjit pow pvary real reduce_and
    reduce_max reduce_min reduce_or reduce_prod reduce_sum rem reshape rev round rsqrt scan
    select_n sign sin sinh slice split sqrt square squeeze stack stop_gradient sub tan tanh tile
    transpose unstack xor
    """.split()  # noqa: SIM905
)
NEEDS_HINTS = jax.__version_info__ < (0, 11)  # Newer releases make single kernels themselves.
SMALL = 1024  # Above this many entries, XLA may hand an operation to threads or to a library.

# The memory for compiling a Hessian grows faster than the number of operations on a few entries.
# With 5,000 in the gradient it took under 1 GB, and with 38,000 over 20 GB.
_FEW, _MOST_OPERATIONS = 16, 15_000

# For code that runs in microseconds, optimizing it takes far longer than it could save.
QUICK_TO_COMPILE: dict[str, int | bool] = {"xla_backend_optimization_level": 0}
if NEEDS_HINTS:
    QUICK_TO_COMPILE["xla_cpu_use_fusion_emitters"] = False


def at_most(size: object, limit: int) -> bool:
    """Whether a size is known to be within a limit. Under `jax.export` it may be symbolic."""
    return isinstance(size, int) and size <= limit


def default_device() -> jax.Device:
    chosen = jax.default_device.value
    return jax.local_devices(backend=chosen)[0] if chosen is None or type(chosen) is str else chosen


def is_small(jaxpr: AnyJaxpr) -> bool:
    """Whether a function has only small arrays and no loop, and so runs in microseconds."""
    return all(
        eqn.primitive.name not in ("while", "scan")
        and all(at_most(getattr(var.aval, "size", 0), SMALL) for var in [*eqn.invars, *eqn.outvars])
        for eqn in jaxprs.equations(jaxpr)
    )


def is_unrolled(jaxpr: AnyJaxpr) -> bool:
    """Whether a gradient has so many operations on single numbers that XLA cannot cope with its
    derivative. A loop in Python over the data makes such a program.
    """
    results = (eqn.outvars[0].aval for eqn in jaxprs.equations(jaxpr) if eqn.outvars)
    return sum(at_most(getattr(aval, "size", 0), _FEW) for aval in results) > _MOST_OPERATIONS


def fits_one_kernel(jaxpr: AnyJaxpr) -> bool:
    """Whether a loop needs `one_kernel`, and is small and plain enough for it."""

    def is_plain(eqn: core.JaxprEqn) -> bool:
        if eqn.primitive.name not in _PLAIN:
            return False
        arrays = list(map(jaxprs.array_type, [*eqn.invars, *eqn.outvars]))
        if eqn.primitive.name == "dot_general" and sum(array.ndim > 1 for array in arrays) > 1:
            return False  # Products of two matrices go to a library at any size.
        return all(at_most(array.size, SMALL) for array in arrays)

    return NEEDS_HINTS and all(map(is_plain, jaxprs.equations(jaxpr)))


def one_kernel(fun: Callable[..., _T], *args: Tree) -> _T:
    """Calls `fun` as a single CPU kernel, which saves the dispatch of each of its operations.

    The attribute is undocumented, and XLA aborts on what it cannot emit: see `test_one_kernel.py`.
    """
    leaves = jax.tree.leaves(args)
    if any(
        jnp.issubdtype(a.dtype, jax.dtypes.extended) or not isinstance(a.size, int) or not a.size
        for a in leaves
    ):
        return fun(*args)

    def guarded(*args: Tree) -> _T:
        # XLA aborts on a kernel with an unused argument, so every output depends on them all.
        leaves = jax.tree.leaves(args)
        never = sum((leaf.ravel()[0] != 0).astype(jnp.int32) for leaf in leaves) > len(leaves)
        return jax.tree.map(lambda out: jnp.where(never, jnp.zeros_like(out), out), fun(*args))

    # It also aborts on a large constant in a kernel. The barrier keeps those outside.
    out = jax.jit(guarded)(*jax.lax.optimization_barrier(args))
    return set_xla_metadata(out, xla_cpu_small_call="true", inlineable="false")
