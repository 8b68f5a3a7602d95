"""The cost of one fused, donated step in float32, beside that of optax.sgd."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

import optax_expgd
from benchmarks.harness import report, timing

OPTIMIZERS = {
    "optax.sgd": optax.sgd(1e-3),
    "expgd": optax_expgd.expgd(1e-3),
    "auto_expgd": optax_expgd.auto_expgd(),
    "optax.adam": optax.adam(1e-3),
}
# Leaves and vmap lanes, which share the parameters evenly.
LAYOUTS = {"1 leaf": (1, 1), "200 leaves": (200, 1), "vmap, 100 lanes": (1, 100)}


def stepper(
    optimizer: optax.GradientTransformation, grads: list[jax.Array], lanes: int
) -> tuple[Callable[[], Any], float, int]:
    """A call that takes the next step, its compile time, and its temporary bytes."""
    optimizer = optax.with_extra_args_support(optimizer)

    def step(params: Any, state: Any, grads: Any, value: jax.Array) -> Any:
        updates, state = optimizer.update(grads, state, params, value=value)
        return optax.apply_updates(params, updates), state

    init, step = (jax.vmap(f) if lanes > 1 else f for f in (optimizer.init, step))
    params, value = jax.tree.map(jnp.ones_like, grads), jnp.ones(lanes if lanes > 1 else ())
    # Donation needs buffers that nothing else holds.
    carry = [params, jax.tree.map(jnp.copy, init(params))]
    compiled, seconds = timing.compile_timed(step, *carry, grads, value, donate_argnums=(0, 1))

    def call() -> Any:
        carry[:] = compiled(*carry, grads, value)
        return carry

    return call, seconds, compiled.memory_analysis().temp_size_in_bytes


def measure(size: int, layout: str, rounds: int) -> list[dict[str, Any]]:
    leaves, lanes = LAYOUTS[layout]
    shape = (lanes, size // lanes) if lanes > 1 else (size // leaves,)
    rng = np.random.default_rng(0)
    grads = [jnp.asarray(rng.standard_normal(shape, np.float32)) for _ in range(leaves)]
    steppers = {name: stepper(optimizer, grads, lanes) for name, optimizer in OPTIMIZERS.items()}
    times = timing.interleaved({name: call for name, (call, *_) in steppers.items()}, rounds)
    return [
        {
            "layout": layout,
            "parameters": size,
            "method": name,
            "ms": 1e3 * times[name],
            "ratio": times[name] / times["optax.sgd"],
            "temp_bytes": temporary,
            "compile_s": seconds,
        }
        for name, (_, seconds, temporary) in steppers.items()
    ]


def main() -> None:
    options = report.options(__doc__, quick=True)
    timing.describe_machine()
    cases = [(10**3, "1 leaf"), *([] if options.quick else [(10**7, name) for name in LAYOUTS])]
    rows = [row for case in tqdm(cases) for row in measure(*case, 1 if options.quick else 21)]
    report.table(rows)
    report.save_csv(rows, options.output / "step_cost.csv")


if __name__ == "__main__":
    main()
