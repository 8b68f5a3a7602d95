"""The methods of minibatch training, and the loop that compares them.

A seed sets the initial weights and the batches, which are the same for every method.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.problems import training_tasks
from optax_expgd import minibatch_expgd

Make = Callable[[Any, int], optax.GradientTransformation]
PEAKS = [3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1, 1.0]
BASE_RATES = [1e-10, 1e-7, 1e-4]


def _cosine(peak: Any, steps: int) -> optax.Schedule:
    unit = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 20, steps)
    return lambda count: peak * unit(count)


def scheduled(peak: Any, steps: int) -> optax.GradientTransformation:
    return optax.adam(_cosine(peak, steps))


def budgeted(rate: Any, steps: int) -> optax.GradientTransformation:
    return minibatch_expgd(optax.adam(rate), total_steps=steps)


def _prodigy(_: Any, steps: int) -> optax.GradientTransformation:
    """With the linear decay that its docs advise."""
    return optax.contrib.prodigy(lambda count: 1 - count / steps)


def _mechanic(_: Any, steps: int) -> optax.GradientTransformation:
    """On Adam with a warm-up and a cosine decay from a peak of 1, as in its docs."""
    return optax.contrib.mechanize(scheduled(1.0, steps))


def _schedule_free(rate: Any, steps: int) -> optax.GradientTransformation:
    return optax.contrib.schedule_free_adamw(rate, warmup_steps=steps // 20)


# Each method, and the rates that it is run at. Of several, the best counts.
TUNED = scheduled, PEAKS
METHODS: dict[str, tuple[Make, list[float]]] = {
    **{f"total_steps, from {rate:g}": (budgeted, [rate]) for rate in BASE_RATES},
    "no total_steps, from 1e-07": (lambda rate, _: minibatch_expgd(optax.adam(rate)), [1e-7]),
    "Prodigy": (_prodigy, [1.0]),
    "Mechanic": (_mechanic, [1.0]),
    "schedule-free, default rate": (_schedule_free, [0.0025]),
    "schedule-free, best rate": (_schedule_free, PEAKS[2:]),
}


def trainer(task: training_tasks.Task, batch: int, make: Make, seeds: int) -> Callable[..., Any]:
    """A function of a rate and the steps. It returns each seed's training and validation loss."""
    (inputs, targets), held_back = task.split()
    starts = [task.init(np.random.default_rng(seed)) for seed in range(seeds)]
    starts = jax.tree.map(lambda *leaves: jnp.asarray(np.stack(leaves)), *starts)

    def train(params: Any, batches: jax.Array, rate: Any) -> jax.Array:
        optimizer = make(rate, len(batches))

        def step(carry: Any, rows: jax.Array) -> Any:
            params, state = carry
            value, grad = jax.value_and_grad(task.loss)(params, inputs[rows], targets[rows])
            updates, state = optimizer.update(grad, state, params, value=value)
            return (optax.apply_updates(params, updates), state), None

        (params, state), _ = jax.lax.scan(step, (params, optimizer.init(params)), batches)
        if isinstance(state, optax.contrib.ScheduleFreeState):
            params = optax.contrib.schedule_free_eval_params(state, params)
        validation = task._replace(decay=0.0).loss(params, *held_back)
        return jnp.stack([task.loss(params, inputs, targets), validation])

    train_all = jax.jit(jax.vmap(train, (0, 0, None)))

    def run(rate: float, steps: int) -> np.ndarray:
        batches = np.random.default_rng(0).integers(len(inputs), size=(seeds, steps, batch))
        return np.nan_to_num(train_all(starts, batches, rate), nan=np.inf, posinf=np.inf)

    return run


def compare(task: Any, batch: int, steps: int, seeds: int, names: list[str]) -> list[Any]:
    """A row for each method: medians over the seeds, and the worst seed."""
    methods = [TUNED, *(METHODS[name] for name in names)]
    runs = {make: trainer(task(), batch, make, seeds) for make, _ in methods}

    def best(make: Make, rates: list[float]) -> tuple[float, np.ndarray]:
        ends = [(rate, runs[make](rate, steps)) for rate in rates]
        return min(ends, key=lambda end: np.median(end[1][:, 0]))

    peak, tuned = best(*TUNED)
    rows = []
    for name in names:
        ratios = best(*METHODS[name])[1] / np.median(tuned, axis=0)
        training, validation = np.median(ratios, axis=0)
        case = {"task": task.__name__, "batch": batch, "steps": steps, "peak": peak, "method": name}
        rows.append(
            {**case, "training": training, "validation": validation, "worst": ratios[:, 0].max()}
        )
    return rows


def clipped(optimizer: optax.GradientTransformation) -> optax.GradientTransformation:
    return optax.chain(optax.clip_by_global_norm(1.0), optimizer)


def clipped_scheduled(peak: Any, steps: int) -> optax.GradientTransformation:
    return clipped(scheduled(peak, steps))


def clipped_inside(with_budget: bool) -> Make:
    def make(rate: Any, steps: int) -> optax.GradientTransformation:
        base = clipped(optax.adamw(rate))
        return minibatch_expgd(base, total_steps=steps if with_budget else None)

    return make
