"""`expbfgs` as an Optax optimizer."""

import contextvars
import dataclasses

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks, read_bounds
from optax_expgd._jax import mesh
from optax_expgd._jax.types import Tree
from optax_expgd._numerics import blocks, box, trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.expbfgs import descent, rule, saved
from optax_expgd._optimizers.expbfgs.state import ExpBFGSState

# A wrapper hides its optimizers. A list that is set here collects each one that `init` reaches.
INITIALIZED: contextvars.ContextVar[list[tuple["ExpBFGS", Tree]]] = contextvars.ContextVar(
    "initialized"
)


@dataclasses.dataclass(frozen=True, eq=False)
class ExpBFGS:
    """The settings. Calling this is the optimizer's `update`, so a loop can read them from it."""

    memory: int
    bounds: Tree

    def _box(self, params: optax.Params) -> Box | None:
        return None if self.bounds is None else read_bounds.read(self.bounds, params, "params")

    def clip(self, params: optax.Params) -> optax.Params:
        """The nearest point within the bounds."""
        limits = self._box(params)
        return params if limits is None else box.enter(limits, params)

    @trees.mixing_dtypes
    def init(self, params: optax.Params) -> ExpBFGSState:
        INITIALIZED.get([]).append((self, jax.tree.map(jax.typeof, params)))
        anchor = self.clip(jax.tree.map(lambda p: jnp.asarray(p, jnp.result_type(p)), params))
        run = rule.first_run(Layout.of(anchor).pack(anchor), self.memory)
        state = saved.from_run(run)._replace(anchor=anchor)
        # Copies, so that the parameters and the state can both be donated.
        return jax.tree.map(jnp.copy, state)

    @trees.mixing_dtypes
    def __call__(
        self,
        updates: optax.Updates,
        state: ExpBFGSState,
        params: optax.Params | None = None,
        *,
        value: chex.Numeric | None = None,
        grad: optax.Updates | None = None,
        **extra_args: Tree,
    ) -> tuple[optax.Updates, ExpBFGSState]:
        del extra_args
        if params is None and updates is not None:
            raise ValueError("`expbfgs` needs `params`: call `update(grad, state, params, ...)`.")
        if value is None:
            raise ValueError("`expbfgs` needs `value`: pass the loss as `update(..., value=loss)`.")
        gradient = trees.own_gradient(updates, grad)
        if gradient is not updates:
            gradient = jax.tree.map(_conjugated_like, gradient, updates)
        checks.state("expbfgs", state, ExpBFGSState)
        return _update(gradient, state, params, checks.scalar("value", value), self._box(params))


def _conjugated_like(grad: jax.Array, update: jax.Array) -> jax.Array:
    """Line searches want JAX's own gradient as `grad=`, and users often pass its conjugate."""
    if not jnp.iscomplexobj(grad):
        return grad
    agreement = jnp.sum(jnp.sign(grad.imag) * update.imag)
    return jnp.where(agreement < 0, jnp.conj(grad), grad)


@jax.jit  # One call and not hundreds outside `jit`, where the rule's infinities would also show.
def _update(
    grad: optax.Updates,
    state: ExpBFGSState,
    params: optax.Params,
    value: jax.Array,
    limits: Box | None,
) -> tuple[optax.Updates, ExpBFGSState]:
    layout = Layout.of(params, state.scale)
    x, packed = layout.pack(params), box.pack(limits, params, layout)
    value = value.astype(jnp.result_type(value, float))
    if packed is not None:
        value = jnp.where(blocks.every(jnp.equal, x, packed.clip(x)), value, jnp.nan)
    inputs = state._replace(anchor=layout.pack(state.anchor)), x, value, layout.pack(grad), packed
    state, x, value, grad, packed = mesh.vary(inputs, mesh.varying_axes(inputs))
    run, trial = saved.to_run(state), descent.Trial.of(x, value, grad, packed, layout)
    run = rule.review(
        run._replace(descent=descent.observe(run.descent, trial, packed)), trial, packed
    )
    state = saved.from_run(run)
    following = rule.propose(
        run.descent, rule.propose_terminated(run, packed, layout), packed, layout
    )
    updates = layout.unpack(blocks.each(jnp.subtract, following, x))
    if limits is not None:
        limits = box.fill(limits, params)
        updates = jax.tree.map(_stop_short, updates, params, *limits)
        updates = jax.tree.map(lambda u: jnp.where(limits.is_valid(), u, jnp.nan), updates)
    return updates, state._replace(anchor=layout.unpack(state.anchor))


def _stop_short(update: jax.Array, x: jax.Array, lower: jax.Array, upper: jax.Array) -> jax.Array:
    """Changes the last place of an update whose rounding would carry `x` past a bound."""
    if jnp.iscomplexobj(x):
        return update
    step = jax.lax.optimization_barrier(jax.lax.stop_gradient(update))
    end = jax.lax.optimization_barrier(jax.lax.stop_gradient(x) + step)
    towards = jnp.where(end < lower, jnp.inf, jnp.where(end > upper, -jnp.inf, step))
    return box.with_derivative(jnp.nextafter(step, towards), update)


def expbfgs(*, memory: int = 10, bounds: Tree = None) -> optax.GradientTransformationExtraArgs:
    """BFGS with no line search: the length allowed for a step grows exponentially, and restarts.

    This is an extension of the paper, and its theorem does not cover it. The state holds the last
    accepted point, the anchor. With H the inverse Hessian of BFGS and g the anchor's gradient::

        d = -H·g
        trial = anchor + min(boost, radius/|d|)·d

    A trial that lowers the value becomes the anchor, and the radius grows to three times its step.
    Any other trial, even one whose value is NaN, is undone by the next update, and the radius is
    cut. When the steps no longer matter, the anchor is perturbed and the descent restarts. Once a
    restart gains nothing, the parameters go to the anchor and stay there. Until then they may be at
    a trial: read `state.anchor`. This test leaves saddles and knows a kink from a minimum, but it
    may take a plateau for one. `minimize` examines the Hessian, and does not.

    `update` needs `params` and `value=`, of one fixed function with an exact gradient. Nothing may
    follow it in a chain. Differentiation treats H and the step lengths as constants.

    Args:
        memory: How many steps H is built from, each at twice the memory of the parameters. With up
            to 64 variables, H is a full matrix and this is not used.
        bounds: As in `minimize`. No update leads out of the box. Traced bounds that are crossed or
            NaN give NaN updates.

    Returns:
        A complete optimizer, sign included, whose state is an `ExpBFGSState`.

    Examples:
        >>> import jax, jax.numpy as jnp, optax
        >>> from optax_expgd import expbfgs
        >>> def f(x):
        ...     return jnp.sum(x - 0.01 * jnp.log(x))
        >>> optimizer = expbfgs()
        >>> x = jnp.array([1.0, 200.0])
        >>> state = optimizer.init(x)
        >>> while not state.finished:
        ...     value, grad = jax.value_and_grad(f)(x)
        ...     updates, state = optimizer.update(grad, state, x, value=value)
        ...     x = optax.apply_updates(x, updates)
        >>> print(state.solved, *(f"{entry:.4f}" for entry in state.anchor))
        True 0.0100 0.0100

    References:
        Richard Byrd, Jorge Nocedal and Robert Schnabel, *Representations of quasi-Newton matrices
        and their use in limited memory methods*, Mathematical Programming 63 (1994).
    """
    method = ExpBFGS(
        checks.count("memory", memory, 1), None if bounds is None else read_bounds.sides(bounds)
    )
    return optax.GradientTransformationExtraArgs(method.init, method)
