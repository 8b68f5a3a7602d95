"""`minibatch_expgd` as an Optax transformation."""

import functools

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax import mesh
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import trees
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._optimizers.extra_args import with_extra_args
from optax_expgd._optimizers.minibatch import budget, rule, saved
from optax_expgd._optimizers.minibatch.base import check as check_base
from optax_expgd._optimizers.minibatch.rule import MinibatchExpGDState


def _zero_unless(keep: jax.Array, leaf: Tree) -> Tree:
    return jnp.where(keep, leaf, 0) if jnp.issubdtype(jnp.result_type(leaf), jnp.inexact) else leaf


@jax.jit  # Or each eager step would compile the `cond` anew.
def _scaled(finite: jax.Array, scale: jax.Array, steps: optax.Updates) -> optax.Updates:
    """With a select in place of the branch, XLA would hold one more copy of the steps."""

    def zeros(*args: Tree) -> optax.Updates:
        return optax.tree.zeros_like(trees.scale(*args))

    return jax.lax.cond(finite, trees.scale, zeros, scale, steps)


def minibatch_expgd(
    base_optimizer: optax.GradientTransformation, *, total_steps: chex.Numeric | None = None
) -> optax.GradientTransformationExtraArgs:
    """Finds the scale for an optimizer whose learning rate is too small, from minibatch losses.

    This is an extension of the paper, and its theorem does not cover it. The updates of the base
    optimizer are multiplied by a scale that starts at 1 and grows exponentially. The losses are
    averaged over windows, and a rise that their noise cannot explain is a restart: the scale dips,
    returns to less than it was, and grows more slowly. A sudden burst restarts at once. A lone
    spike of the loss, as from a corrupt label, is left out of all this.

    With `total_steps`, a search finds the scale within tens of steps. It then grows only while
    the gradient favours going on the way that the parameters have come, which is the sign that
    Prodigy uses (Mishchenko and Defazio, 2024). Over the second half of the budget it falls
    linearly to 0. Without `total_steps`, finding the scale takes up to 1,000 steps, and only the
    restarts anneal it.

    `update` needs `value=`; extra arguments reach the base optimizer. With `total_steps` the
    gradient must be that of `value`, so pass `grad=` too if an earlier transformation changes it.
    A step whose loss or update is not finite is skipped and counts as a restart, with a dip but no
    lasting cut. A step whose update is zero, as in `optax.MultiSteps`, is not counted.
    If the weight of a penalty is ramped up, leave that penalty out of `value`.
    Differentiation treats the scale as a constant.

    Args:
        base_optimizer: A complete optimizer, with its sign and a learning rate of any size up to
            the best one. Put clipping and weight decay inside it. It needs no schedule, and must
            not be schedule-free.
        total_steps: The number of updates in the run, at least 1, or None if it is not known.
            Later updates are zero. It may be traced, and a value out of range then gives NaN.

    Returns:
        A transformation whose state is a `MinibatchExpGDState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_expgd import minibatch_expgd
        >>> optimizer = minibatch_expgd(optax.adam(1e-8), total_steps=500)
        >>> def step(carry, batch):
        ...     x, state = carry
        ...     value, grad = jax.value_and_grad(lambda x: jnp.mean((x - batch) ** 2))(x)
        ...     updates, state = optimizer.update(grad, state, value=value)
        ...     return (optax.apply_updates(x, updates), state), state.scale
        >>> batches = 5 + jax.random.normal(jax.random.key(0), (500, 32))
        >>> (x, _), scales = jax.lax.scan(step, (0.0, optimizer.init(0.0)), batches)
        >>> print(f"{x:.1f}", scales[50] > 1e5)
        5.0 True
    """
    checks.transformation("base_optimizer", base_optimizer)
    base = with_extra_args(base_optimizer)
    if total_steps is not None:
        total_steps = checks.hyperparameter(
            "total_steps", total_steps, "finite and at least 1", lambda v: (v >= 1) & (v < jnp.inf)
        )

    def init_fn(params: optax.Params) -> MinibatchExpGDState:
        state = rule.init(trees.scalar_dtype(params))
        if total_steps is not None:
            state = saved.with_progress(state, budget.init(params))
        inner = base.init(params)
        check_base(base, inner, params)
        # This also gives each scalar a buffer of its own, so that the state can be donated.
        return mesh.on_mesh(state)._replace(inner_state=inner)

    @trees.mixing_dtypes
    def update_fn(
        updates: optax.Updates,
        state: MinibatchExpGDState,
        params: optax.Params | None = None,
        *,
        value: chex.Numeric | None = None,
        **extra_args: Tree,
    ) -> tuple[optax.Updates, MinibatchExpGDState]:
        if value is None:
            raise ValueError("`minibatch_expgd` needs `value`: pass `update(..., value=loss)`.")
        if isinstance(saved.progress(state), budget.Budget) != (total_steps is not None):
            raise ValueError(
                "`total_steps` must be given to both or neither of the optimizers that make and "
                "update a state. Its value may differ."
            )
        dtype = state.scale.dtype
        loss = jax.lax.stop_gradient(checks.scalar("value", value)).astype(dtype)
        steps, inner = base.update(updates, state.inner_state, params, value=value, **extra_args)
        length = safe_norm(jax.lax.stop_gradient(steps))
        # Larger losses would overflow the sums.
        finite = (jnp.abs(loss) < jnp.finfo(dtype).max / 2**20) & jnp.isfinite(length)
        if checks.is_traced(finite):
            # Otherwise XLA holds the old state and the new until `finite` is known. Computed again
            # from that, the new one goes straight into the buffers of the old.
            gated = jax.tree.map(functools.partial(_zero_unless, finite), updates)
            _, inner = base.update(gated, state.inner_state, params, value=value, **extra_args)
        inner = trees.where(finite, inner, state.inner_state)

        old, step = state._replace(inner_state=None), None
        if total_steps is not None:
            grad = trees.own_gradient(updates, extra_args.get("grad"))
            step = budget.measure(saved.budget(old), total_steps, grad, steps, length)
        state = trees.where(length > 0, rule.advance(old, loss, step), old)
        state = trees.where(finite, state, rule.skip(old))
        scale = rule.scale(state)
        if step is not None:
            scale *= budget.decay(saved.budget(state), step.total)
        steps = _scaled(finite, scale, steps)
        if step is not None:
            counts = ~finite | (length > 0)
            spent = budget.spend(saved.budget(state), counts, steps)
            state = saved.with_progress(state, spent)
        return steps, state._replace(scale=scale, inner_state=inner)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
