"""A fixed number of steps of any optimizer, with their history."""

from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import cache, checks, objective, start
from optax_expgd._inputs.objective import Objective
from optax_expgd._jax import mesh
from optax_expgd._jax.jaxprs import Static
from optax_expgd._jax.types import Tree
from optax_expgd._loop.progress import Bar, check_progress
from optax_expgd._methods.optimizer import step
from optax_expgd._numerics import box, trees
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._optimizers import introspection


class Trajectory(NamedTuple):
    """The history of n steps, from x₀ to xₙ.

    Attributes:
        x: The last iterate.
        opt_state: The optimizer's state there.
        iterates: x₀ to xₙ, stacked along a new first axis; None unless they were kept.
        values: The n + 1 values.
        grad_norms: The n + 1 gradient norms.
        aux: The n + 1 auxiliary outputs; None without `has_aux`.
        step_sizes: For each of the n steps, the norm of the update over that of the gradient,
            or 0 where the gradient is zero. For `expgd` this is τ·e^(rk).
        restarts: Whether each of the n steps was a restart, or for `expbfgs` undid a trial. The
            first never is, and neither is a step of an optimizer from outside this package.
    """

    x: chex.ArrayTree
    opt_state: optax.OptState
    iterates: chex.ArrayTree | None
    values: jax.Array
    grad_norms: jax.Array
    aux: Tree
    step_sizes: jax.Array
    restarts: jax.Array


@trees.allowing_underflow
def trajectory(
    fun: Callable[..., Tree],
    x0: Tree,
    optimizer: optax.GradientTransformation,
    num_steps: int,
    *,
    args: Tree = (),
    has_aux: bool = False,
    keep_iterates: bool = True,
    progress: bool = False,
) -> Trajectory:
    """Runs an Optax optimizer for `num_steps` steps in one `lax.scan`, and records them.

    It works under `jit`, `vmap` and `grad`. Unlike `minimize` it never steps in, so a run that
    diverges is recorded as it happens.

    Args:
        fun: A function `fun(x, *args)` with a real scalar value.
        x0: The start, as in `minimize`.
        optimizer: Its `update` is also given `value`, `grad` and `value_fn`.
        num_steps: A concrete integer, at least 0.
        args: Further arguments of `fun`, as in `minimize`.
        has_aux: Whether `fun` returns a pair (value, aux).
        keep_iterates: Whether to store every iterate. Turn it off for large models.
        progress: Whether to show a tqdm bar.

    Returns:
        A `Trajectory`.

    Examples:
        >>> from optax_expgd import expgd, trajectory
        >>> run = trajectory(lambda x: x**2 / 2, 1.0, expgd(0.1, growth_rate=1.0), 6)
        >>> print(*(f"{size:.2f}" for size in run.step_sizes))
        0.10 0.27 0.74 2.01 0.10 0.27
        >>> print(run.restarts.nonzero()[0])
        [4]
    """
    checks.transformation("optimizer", optimizer)
    x, frame = start.split("x0", x0)
    settings = step.inspect(optimizer, x)
    for limits in settings.boxes(x):
        x = box.enter(limits, x)
    traced, x = objective.trace(
        fun, mesh.vary(x, settings.axes), frame, args, has_aux, precise=False
    )
    steps = cache.partial(
        _run,
        num_steps=checks.count("num_steps", num_steps),
        keep_iterates=checks.flag("keep_iterates", keep_iterates),
        progress=check_progress(progress),
    )
    key = None if settings.traced else traced.key(x)
    run = cache.call(steps, traced, x, Static(optimizer), key=key)
    iterates = frame.fill(run.iterates) if keep_iterates else None
    return run._replace(x=frame.fill(run.x), iterates=iterates)


def _run(
    traced: Objective,
    x0: chex.ArrayTree,
    optimizer: Static,
    num_steps: int,
    keep_iterates: bool,
    progress: bool,
) -> Trajectory:
    bar = Bar(progress, "trajectory")

    def evaluate(x: chex.ArrayTree) -> tuple[tuple[Tree, ...], chex.ArrayTree]:
        (value, aux), grad = traced.evaluate(x)
        return (x if keep_iterates else None, value, safe_norm(grad), aux), grad

    def body(carry: tuple, index: jax.Array) -> tuple[tuple, Tree]:
        x, state = carry
        record, grad = evaluate(x)
        _, value, norm, _ = record
        bar.update(index, num_steps, norm)
        updates, new_state = step.update(optimizer.value, state, x, value, grad, traced.value_fn)
        length = safe_norm(updates)
        size = jnp.where(norm == 0, 0, length / jnp.where(norm == 0, 1, norm))
        restart = introspection.restarted(state, new_state) & (length > 0)
        return (optax.apply_updates(x, updates), new_state), (record, size, restart)

    first = mesh.vary(mesh.on_mesh((x0, optimizer.value.init(x0))), mesh.varying_axes(x0))
    (x, state), (records, sizes, restarts) = jax.lax.scan(body, first, jnp.arange(num_steps))
    last, _ = evaluate(x)
    bar.finish(num_steps, num_steps, last[2])
    iterates, values, norms, auxes = jax.tree.map(
        lambda past, now: jnp.concatenate([past, jnp.asarray(now)[None]]), records, last
    )
    return Trajectory(x, state, iterates, values, norms, auxes, sizes, restarts)
