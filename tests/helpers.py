import contextlib

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

from optax_expgd import auto_expgd, expbfgs, expgd, minibatch_expgd, with_expgd

# Those of the first release, which need neither `value` nor `params`.
PLAIN = {
    "expgd": expgd(1e-3),
    "momentum": expgd(1e-4, momentum=0.9, nesterov=True),
    "with_expgd": with_expgd(optax.sgd(1e-3)),
    "auto": auto_expgd(),
}
OPTIMIZERS = PLAIN | {
    "expbfgs": expbfgs(),
    "minibatch": minibatch_expgd(optax.sgd(1e-4)),
    "budget": minibatch_expgd(optax.sgd(1e-4), total_steps=100),
}


OLD_JAX = jax.__version_info__ < (0, 10)

# In a file that uses the fixture `form`, for a test that Python's loop would not run anyway.
compiled_only = pytest.mark.parametrize("form", ["compiled"], indirect=True)


def for_optimizers(*names):
    return pytest.mark.parametrize("optimizer", [OPTIMIZERS[name] for name in names], ids=names)


every_optimizer = for_optimizers(*OPTIMIZERS)
plain_optimizers = for_optimizers(*PLAIN)
both_optimizers = for_optimizers("expgd", "auto")
full_batch_optimizers = for_optimizers("expgd", "auto", "expbfgs")


def bowl(params):
    """A convex function of any pytree, with its minimum where every entry is 1."""
    total = 0.0
    for leaf in jax.tree.leaves(params):
        gap = leaf - 1
        weights = jnp.linspace(1.0, 10.0, leaf.size, dtype=jnp.float32).reshape(leaf.shape)
        total += jnp.sum(weights * (gap * jnp.conj(gap)).real)
    return total


def valley(x, scale=1.0):
    """The usual Rosenbrock function, whose minimum at (1, ..., 1) float32 cannot hit."""
    return scale * jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def barrier(x):
    """Not finite unless x > 0. Its minimum is at (1, 1/2, 1/3)."""
    return jnp.sum(jnp.arange(1, 4) * x - jnp.log(x))


def without_second_derivative(x, centre):
    """(x - centre)², computed outside JAX."""

    @jax.custom_vjp
    def square(gap):
        return jax.pure_callback(np.square, gap, gap)

    def forward(gap):
        return square(gap), jax.pure_callback(lambda gap: 2 * gap, gap, gap)

    square.defvjp(forward, lambda slope, weight: (slope * weight,))
    return square(x - centre)


@contextlib.contextmanager
def compilations():
    """Collects an entry for each program that XLA compiles."""
    seen = []

    def listen(event, *args, **kwargs):
        seen.extend([event] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield seen
    finally:
        seen = []  # Older releases of JAX cannot remove a listener.


def descend(fun, x0, optimizer, steps, extras=(), state=None):
    """A user's own loop, which passes only the named extra arguments."""

    def step(carry, _):
        x, state = carry
        value, grad = jax.value_and_grad(fun)(x)
        known = {"value": value, "grad": grad}
        grad = jax.tree.map(jnp.conj, grad)
        updates, state = optimizer.update(grad, state, x, **{name: known[name] for name in extras})
        return (optax.apply_updates(x, updates), state), None

    start = x0, optimizer.init(x0) if state is None else state
    return jax.lax.scan(step, start, length=steps)[0]


def feed(optimizer, gradients):
    """The updates and states for a given sequence of gradients."""

    def step(state, grad):
        updates, state = optimizer.update(grad, state)
        return state, (updates, state)

    first = jax.tree.map(lambda leaf: jnp.ones_like(leaf[0]), gradients)
    return jax.lax.scan(step, optimizer.init(first), gradients)[1]


def norm_seen(optimizer, grad):
    """The norm that a fresh optimizer records for `grad`."""
    return optax.tree.get(optimizer.update(grad, optimizer.init(grad))[1], "last_norm")


def algorithm_one(gradient, x0, tau, r, steps, follow=None):
    """The paper's pseudocode in NumPy, comparing step lengths. Returns iterates and restarts.

    The long steps of a cycle magnify rounding a billionfold, so two correct runs drift apart.
    With `follow`, each step leaves from those iterates, and can be compared to the last digits.
    """
    xs, restarts, k = [x0, x0 - tau * gradient(x0)], [False], 1
    past = xs if follow is None else np.asarray(follow)
    for j in range(2, steps + 1):
        y = past[j - 1] - tau * np.exp(r * k) * gradient(past[j - 1])
        previous = np.linalg.norm(past[j - 1] - past[j - 2])
        accept = np.linalg.norm(y - past[j - 1]) <= np.exp(r) * previous
        xs.append(y if accept else past[j - 1] - tau * gradient(past[j - 1]))
        restarts.append(not accept)
        k = k + 1 if accept else 1
    return np.array(xs), np.array(restarts)


def rosenbrock_gradient(p):
    x, y = p
    return np.array([2 * x - 400 * x * (y - x**2), 200 * (y - x**2)])


def huber(x):
    return jnp.sum(optax.huber_loss(x))


def saddle(p):
    return p[0] ** 4 / 4 - p[0] ** 2 / 2 + p[1] ** 2 / 2


def all_finite(tree):
    return all(bool(jnp.all(jnp.isfinite(leaf))) for leaf in jax.tree.leaves(tree))
