"""A base optimizer whose updates cannot be scaled."""

import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks
from optax_expgd._numerics import trees

_LEAST_RATE = 1e-4  # Below this, schedule-free Adam hardly trains on its own.
_LATE = 2**30  # A step that is past any warm-up.
_SCHEDULE_FREE = (
    "`base_optimizer` is schedule-free. It keeps an iterate of its own and draws the parameters "
    "back to that, so a scale on its updates does not raise its learning rate. Use `optax.adamw` "
    "as the base, or the schedule-free optimizer alone with a tuned rate."
)


def check(
    base: optax.GradientTransformationExtraArgs, state: optax.OptState, params: optax.Params
) -> None:
    """Refuses a schedule-free base, unless its own rate may be enough to train."""
    if not trees.find(optax.contrib.ScheduleFreeState, state):
        return
    with jax.ensure_compile_time_eval():
        small = jax.tree.map(lambda leaf: jnp.ones((1,) * jnp.ndim(leaf)), params)
        first = base.init(small)
        late = optax.tree.set(first, step_count=jnp.int32(_LATE))
        after = [base.update(small, s, small, value=jnp.ones(()))[1] for s in (first, late)]
    rates = [own.max_lr for own in trees.find(optax.contrib.ScheduleFreeState, after)]
    if not checks.is_traced(rates) and 0 < max(map(float, rates)) < _LEAST_RATE:
        raise ValueError(_SCHEDULE_FREE)
    checks.warn(_SCHEDULE_FREE)
