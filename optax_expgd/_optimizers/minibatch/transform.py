"""`minibatch_expgd` as an Optax transformation."""

from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks
from optax_expgd._jax import mesh
from optax_expgd._numerics import trees
from optax_expgd._numerics.norm import safe_norm
from optax_expgd._optimizers.extra_args import with_extra_args
from optax_expgd._optimizers.minibatch import budget, rule
from optax_expgd._optimizers.minibatch.rule import MinibatchExpGDState


def minibatch_expgd(
    base_optimizer: optax.GradientTransformation, *, total_steps: chex.Numeric | None = None
) -> optax.GradientTransformationExtraArgs:
    """Finds the scale for an optimizer whose learning rate is too small, from minibatch losses.

    This is an extension of the paper, and its theorem does not cover it. The updates of the base
    optimizer are multiplied by a scale that starts at 1 and grows exponentially. The losses are
    averaged over windows, and a rise that their noise cannot explain is a restart: the scale dips,
    returns to less than it was, and grows more slowly. A sudden burst restarts at once.

    With `total_steps`, a search finds the scale within tens of steps. It then grows only while
    the gradient favours going on the way that the parameters have come, which is the sign that
    Prodigy uses (Mishchenko and Defazio, 2024). Over the second half of the budget it falls
    linearly to 0. Without `total_steps`, finding the scale takes up to 1,000 steps, and only the
    restarts anneal it.

    `update` needs `value=`; extra arguments reach the base optimizer. With `total_steps` the
    gradient must be that of `value`, so pass `grad=` too if an earlier transformation changes it.
    A step whose loss or update is not finite is skipped and counts as a restart, with a dip but no
    lasting cut. A step whose update is zero, as in `optax.MultiSteps`, is not counted.
    Differentiation treats the scale as a constant.

    Args:
        base_optimizer: A complete optimizer, with its sign and a learning rate of any size up to
            the best one. Put clipping and weight decay inside it. It needs no schedule.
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
            state = state._replace(warmth=budget.init(params))
        # This also gives each scalar a buffer of its own, so that the state can be donated.
        return mesh.on_mesh(state)._replace(inner_state=base.init(params))

    @trees.mixing_dtypes
    def update_fn(
        updates: optax.Updates,
        state: MinibatchExpGDState,
        params: optax.Params | None = None,
        *,
        value: chex.Numeric | None = None,
        **extra_args: Any,
    ) -> tuple[optax.Updates, MinibatchExpGDState]:
        if value is None:
            raise ValueError("`minibatch_expgd` needs `value`: pass `update(..., value=loss)`.")
        if isinstance(state.warmth, budget.Budget) != (total_steps is not None):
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
        inner = trees.where(finite, inner, state.inner_state)

        old, step = state._replace(inner_state=None), None
        if total_steps is not None:
            grad = trees.own_gradient(updates, extra_args.get("grad"))
            step = budget.measure(old.warmth, total_steps, grad, steps, length)
        state = trees.where(length > 0, rule.advance(old, loss, step), old)
        state = trees.where(finite, state, rule.skip(old))
        scale = jnp.exp(state.ceiling - state.dip)
        if step is not None:
            scale *= budget.decay(state.warmth, step.total)
        steps = jax.tree.map(lambda u: jnp.where(finite, u, 0), trees.scale(scale, steps))
        if step is not None:
            counts = ~finite | (length > 0)
            state = state._replace(warmth=budget.spend(state.warmth, counts, steps))
        return steps, state._replace(scale=scale, inner_state=inner)

    return optax.GradientTransformationExtraArgs(init_fn, update_fn)
