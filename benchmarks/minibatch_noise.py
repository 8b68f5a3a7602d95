"""What minibatch noise does to `expgd` and `auto_expgd`, on a logistic regression."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness import report
from benchmarks.problems import models
from optax_expgd import auto_expgd, expgd, minimize

SEEDS = 9
OPTIMIZERS = {
    "expgd(1e-3)": expgd(1e-3),
    "optax.sgd(1e-3)": optax.sgd(1e-3),
    "optax.sgd(0.3)": optax.sgd(0.3),
    "auto_expgd()": auto_expgd(),
}


def train(
    fit: models.Fit, optimizer: Any, batch_size: int, steps: int, key: jax.Array
) -> jax.Array:
    """The loss on all the data after training on batches. `trajectory` draws no batches."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(carry: Any, key: jax.Array) -> tuple[Any, None]:
        w, state = carry
        rows = len(fit.args[0])
        batch = jax.random.randint(key, (batch_size,), 0, rows) if batch_size < rows else ...
        value, grad = jax.value_and_grad(fit.loss)(w, *(data[batch] for data in fit.args))
        updates, state = optimizer.update(grad, state, value=value)
        return (optax.apply_updates(w, updates), state), None

    w0 = jnp.zeros(fit.size)
    (w, _), _ = jax.lax.scan(step, (w0, optimizer.init(w0)), jax.random.split(key, steps))
    return fit.loss(w, *fit.args)


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    fit = models.logistic()
    lowest = minimize(fit.loss, jnp.zeros(fit.size), fit.args).fun
    keys = jax.random.split(jax.random.key(0), SEEDS)
    steps, sizes = (100, [32]) if options.quick else (2_000, [32, 256, len(fit.args[0])])
    rows = []
    for size in sizes:
        rows.append({"batch": size})
        for name, optimizer in OPTIMIZERS.items():
            losses = jax.vmap(train, (None, None, None, None, 0))(fit, optimizer, size, steps, keys)
            rows[-1][name] = max(np.median(losses - lowest), 0.0)
    print(f"Loss above its minimum after {steps} steps, median of {SEEDS} seeds:")
    report.table(rows)
    report.save_csv(rows, options.output / "minibatch_noise.csv")


if __name__ == "__main__":
    main()
