"""The one-call solver."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._numerics import checks, mesh, trees, xla
from optax_expgd._numerics.objective import Objective, Static, as_params
from optax_expgd._optimizers import auto
from optax_expgd._solver import step, stopping
from optax_expgd._solver.progress import Bar, check_progress
from optax_expgd._solver.result import Result, Status

_RUNNING = -1
_MAX_COUNT = 2**31 - 1
_BLOW_UP = 1e4  # A rise of this many times the scale of the problem counts as a failed step.


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    optimizer: optax.GradientTransformation | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int | jax.Array = 10_000,
    has_aux: bool = False,
    progress: bool = False,
) -> Result:
    """Minimizes a smooth function in one compiled loop.

    For many starts or many datasets use `jax.vmap`: each lane keeps its own count and status.
    A second call with the same `fun`, `optimizer` and shapes does not compile again.

    Args:
        fun: A function `fun(x, *args)` with a real scalar value.
        x0: The start: an array or a pytree of arrays. Integers are taken as floats, and a list of
            numbers as one array. Or an earlier `Result`, to resume it with the same optimizer.
        args: Further arguments of `fun`; anything but a tuple is taken as one argument. Numbers
            and arrays are traced, while booleans, strings and other objects are static.
        optimizer: Any Optax optimizer; its `update` is also given `value`, `grad` and `value_fn`.
            The default is `auto_expgd`, whose failed steps are undone and retried shorter.
        tol: Succeed once the gradient's 2-norm is at most this. The default is
            eps^(2/3)·min(|g₀|·s₀, max(1, |f|))/s with s = max(1, |x|). If the run stalls
            above that, the default is raised to the norm reached, provided that this passes with
            eps^(1/2), or that the Newton step is shorter than eps^(1/2)·s.
        max_steps: The most steps to take in this call.
        has_aux: Whether `fun` returns a pair (value, aux).
        progress: Whether to show a tqdm bar.

    Returns:
        A `Result`. Check its `success`; its `message` says what to do otherwise.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from optax_expgd import minimize
        >>> def rosenbrock(p, a):
        ...     return (a - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2
        >>> result = minimize(rosenbrock, [0, 0], args=(2.0,))
        >>> print(result.success, f"{result.x[0]:.2f} {result.x[1]:.2f}")
        True 2.00 4.00
        >>> many = jax.vmap(lambda a: minimize(rosenbrock, [0, 0], args=(a,)))(jnp.arange(3.0))
        >>> print(many.success)
        [ True  True  True]
    """
    objective = Objective.of(fun, args, has_aux)
    optimizer = auto.auto_expgd() if optimizer is None else optimizer
    checks.transformation("optimizer", optimizer)
    if tol is not None:
        tol = checks.non_negative("tol", tol)
    if not checks.is_traced(max_steps):
        max_steps = min(checks.count("max_steps", max_steps), _MAX_COUNT)
    elif jnp.shape(max_steps) != () or not jnp.issubdtype(jnp.result_type(max_steps), jnp.integer):
        raise TypeError(f"`max_steps` must be an integer, got {max_steps!r}.")
    start = x0 if isinstance(x0, Result) else as_params("x0", x0)
    return _solve(objective, start, Static(optimizer), tol, max_steps, check_progress(progress))


class _Loop(NamedTuple):
    point: step.Point
    best: step.Point  # Without its gradient.
    opt_state: optax.OptState
    watch: stopping.Watch
    nit: jax.Array
    status: jax.Array


def _better(new: step.Point, old: step.Point) -> jax.Array:
    return (new.value < old.value) | ((new.value == old.value) & (new.norm < old.norm))


def _is_finite(point: step.Point) -> jax.Array:
    return jnp.isfinite(point.value) & jnp.isfinite(point.norm) & jnp.isfinite(point.x_norm)


def _went_astray(old: step.Point, new: step.Point, scale: jax.Array) -> jax.Array:
    """Whether a step ended far up a wall or on a higher plateau. Either is slow to leave."""
    rise, level = new.value - old.value, jnp.abs(old.value)
    beyond_noise = rise > stopping.resolution(old) ** 0.5 * jnp.maximum(level, scale.clip(max=1))
    return (rise > _BLOW_UP * jnp.maximum(level, scale)) | (beyond_noise & (new.norm < old.norm))


def _is_auto(node: Any) -> bool:
    return isinstance(node, auto.AutoExpGDState)


def _first_status(*cases: tuple[Any, int]) -> jax.Array:
    status = jnp.int32(_RUNNING)
    for applies, code in reversed(cases):
        status = jnp.where(applies, jnp.int32(code), status)
    return status


def _begin(
    objective: Objective, start: Any, optimizer: optax.GradientTransformation
) -> tuple[_Loop, jax.Array]:
    """The loop's first state, and the scale of the problem at its very first start."""
    resumed = isinstance(start, Result)
    if resumed and jnp.shape(start.nit) != ():
        raise ValueError("`x0` is a batch of results. Resume it under `jax.vmap`.")
    point, _ = step.evaluate(objective, start.last_x if resumed else start)
    best, state, nit = point, optimizer.init(point.x), jnp.zeros((), jnp.int32)
    scale = point.norm * stopping.size(point)
    if resumed:
        if len({jax.tree.structure(state), jax.tree.structure(start.opt_state)}) > 1:
            raise ValueError("To resume `x0`, pass the same `optimizer`; or start from its `x`.")
        # Evaluated afresh, in case `args` have changed.
        earlier, _ = step.evaluate(objective, start.x)
        best = trees.where(_is_finite(earlier) & _better(earlier, point), earlier, point)
        state, nit, scale = start.opt_state, start.nit, start.start_scale
    watch = stopping.Watch.start(point)
    return _Loop(point, best._replace(grad=None), state, watch, nit, _first_status()), scale


def _advance(
    objective: Objective, optimizer: optax.GradientTransformation, loop: _Loop, scale: jax.Array
) -> tuple[_Loop, jax.Array]:
    """Takes one step, or undoes it. Also returns whether non-finite values end the run."""
    old = loop.point
    updates, state = step.update(objective, optimizer, old, loop.opt_state)
    trial, _ = step.evaluate(objective, optax.apply_updates(old.x, updates))
    trial, state = xla.once((trial, state))
    finite = good = _is_finite(trial)
    can_retreat = bool(trees.find(auto.AutoExpGDState, state))
    if can_retreat:
        good &= ~_went_astray(old, trial, scale)
        fallback = jax.tree.map(
            lambda node: auto.retreat(node) if _is_auto(node) else node, state, is_leaf=_is_auto
        )
    else:
        fallback = loop.opt_state
    point, state = trees.where(xla.once(good), (trial, state), (old, fallback))

    best = trees.where(_better(point, loop.best), point._replace(grad=None), loop.best)
    watch = xla.once(loop.watch.observe(old, point, loop.best.value, updates, state))
    loop = _Loop(point, best, state, watch, loop.nit + 1, loop.status)
    return loop, ~finite & (watch.stalled(loop.nit) | (not can_retreat))


@functools.partial(jax.jit, static_argnames="progress")
def _solve(
    objective: Objective,
    start: Any,
    optimizer: Static,
    tol: jax.Array | None,
    max_steps: jax.Array,
    progress: bool,
) -> Result:
    bar = Bar(progress, "minimize")
    first, scale = _begin(objective, start, optimizer.value)

    def tolerance(point: step.Point) -> jax.Array:
        return stopping.default_tol(point, scale) if tol is None else tol.astype(point.norm.dtype)

    def judge(loop: _Loop, broken: jax.Array) -> _Loop:
        status = _first_status(
            (broken, Status.NONFINITE),
            (loop.point.norm <= tolerance(loop.point), Status.CONVERGED),
            (loop.watch.stalled(loop.nit), Status.STALLED),
            (loop.nit - first.nit >= max_steps, Status.MAX_STEPS),
        )
        return loop._replace(status=status)

    def body(loop: _Loop) -> _Loop:
        bar.update(loop.nit - first.nit, max_steps, loop.point.norm)
        return judge(*_advance(objective, optimizer.value, loop, scale))

    first = mesh.on_mesh(judge(first, ~_is_finite(first.point)))
    last = jax.lax.while_loop(lambda loop: loop.status == _RUNNING, body, first)

    point = last.point._replace(grad=None)
    success = last.status == Status.CONVERGED
    if tol is None:
        point = trees.where(success | (point.norm < last.best.norm), point, last.best)
        success |= stopping.good_enough(objective, point, scale, last.status == Status.STALLED)
    point = trees.where(success, point, last.best)
    bar.close(last.nit - first.nit, max_steps, point.norm)
    return Result(
        x=point.x,
        fun=point.value,
        grad_norm=point.norm,
        aux=objective.value_and_aux(point.x)[1] if objective.has_aux else None,
        nit=last.nit,
        success=success,
        status=jnp.where(success, jnp.int32(Status.CONVERGED), last.status),
        tol=jnp.maximum(tolerance(point), jnp.where(success, point.norm, 0)),
        opt_state=last.opt_state,
        last_x=last.point.x,
        start_scale=scale,
    )
