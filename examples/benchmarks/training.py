"""Final loss of minibatch training, over that of Adam at its best constant rate.

Every run sees the same batches as its peers, and is read after 3,000 and after 30,000 steps.
"""

import functools
import itertools
import statistics
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

import training_tasks
from optax_expgd import minibatch_expgd
from shared import report

Make = Callable[[Any, int], optax.GradientTransformation]
ADAM_RATES = [3e-4, 1e-3, 3e-3, 1e-2, 3e-2, 1e-1, 3e-1]
BASE_RATES = [1e-8, 1e-6, 1e-4]


def _ours(rate: Any, _: int) -> optax.GradientTransformation:
    return minibatch_expgd(optax.adam(rate))


def _prodigy(_: Any, steps: int) -> optax.GradientTransformation:
    """With the linear decay that its docs advise, so it is told the number of steps."""
    return optax.contrib.prodigy(lambda count: 1 - count / steps)


def _mechanic(_: Any, steps: int) -> optax.GradientTransformation:
    """On Adam with a warm-up and a cosine decay from a peak of 1, as in its docs."""
    schedule = optax.warmup_cosine_decay_schedule(0.0, 1.0, steps // 20, steps)
    return optax.contrib.mechanize(optax.adam(schedule))


def trainer(task: training_tasks.Task, batch: int, make: Make, chunk: int) -> Callable[..., Any]:
    """A run of some chunks of steps. It returns the training and validation loss after each."""
    (inputs, targets), held_back = task.split()

    @functools.partial(jax.jit, static_argnames="steps")
    def train(params: Any, state: Any, index: jax.Array, setting: Any, steps: int) -> Any:
        optimizer = make(setting, steps)

        def step(carry: Any, rows: jax.Array) -> Any:
            params, state = carry
            value, grad = jax.value_and_grad(task.loss)(params, inputs[rows], targets[rows])
            updates, state = optimizer.update(grad, state, params, value=value)
            return (optax.apply_updates(params, updates), state), None

        batches = jax.random.randint(jax.random.key(index), (chunk, batch), 0, len(inputs))
        (params, state), _ = jax.lax.scan(step, (params, state), batches)
        validation = task._replace(decay=0.0).loss(params, *held_back)
        return params, state, jnp.stack([task.loss(params, inputs, targets), validation])

    def run(setting: Any, chunks: int) -> np.ndarray:
        params = jax.tree.map(jnp.asarray, task.init(np.random.default_rng(0)))
        state, losses = make(setting, chunk * chunks).init(params), []
        for index in range(chunks):
            params, state, loss = train(params, state, index, setting, chunk * chunks)
            losses.append(loss)
        return np.nan_to_num(losses, nan=np.inf)

    return run


def compare(task: Any, batch: int, chunk: int, lengths: list[int], peers: bool) -> list[Any]:
    """Rows for one task and batch size. `lengths` counts chunks."""
    adam, ours = (trainer(task(), batch, m, chunk) for m in (lambda r, _: optax.adam(r), _ours))
    swept = {rate: adam(rate, lengths[-1]) for rate in ADAM_RATES}
    anytime = {f"minibatch_expgd, {rate:g}": ours(rate, lengths[-1]) for rate in BASE_RATES}
    scheduled = {}
    if peers:
        dog = trainer(task(), batch, lambda *_: optax.contrib.dog(), chunk)
        anytime["DoG"] = dog(None, lengths[-1])
        scheduled = {"Prodigy": _prodigy, "Mechanic": _mechanic}
    runs = {name: trainer(task(), batch, make, chunk) for name, make in scheduled.items()}
    rows = []
    for length in lengths:
        ends = {rate: losses[length - 1] for rate, losses in swept.items()}
        best = min(ends, key=lambda rate: ends[rate][0])  # noqa: B023
        losses = {name: losses[length - 1] for name, losses in anytime.items()}
        losses["minibatch_expgd, tuned base"] = ours(best, length)[-1]
        losses |= {name: run(None, length)[-1] for name, run in runs.items()}
        case = {"task": task.__name__, "batch": batch, "steps": chunk * length, "adam_rate": best}
        for name, loss in losses.items():
            training, validation = loss / ends[best]
            rows.append({**case, "method": name, "training": training, "validation": validation})
    return rows


def main() -> None:
    options = report.options(__doc__, quick=True)
    halves = {"tuning": training_tasks.TUNING, "held out": training_tasks.HELD_OUT}
    batches, lengths = [32, 256], [1, 10]
    if options.quick:
        halves, batches, lengths = {"tuning": [training_tasks.logistic]}, [32], [1]
    rows = [
        {"half": half, **row}
        for half, tasks in halves.items()
        for task, batch in tqdm(list(itertools.product(tasks, batches)), desc=half)
        for row in compare(task, batch, 3_000, lengths, peers=not options.quick)
    ]
    report.save_csv(rows, options.output / "training.csv")
    summary = []
    for half, method in dict.fromkeys((row["half"], row["method"]) for row in rows):
        summary.append({"half": half, "method": method})
        for kind in ["training", "validation"]:
            ratios = [r[kind] for r in rows if (r["half"], r["method"]) == (half, method)]
            summary[-1] |= {kind: statistics.geometric_mean(ratios), f"worst {kind}": max(ratios)}
    print("Geometric means, and the worst case:")
    report.table(summary)


if __name__ == "__main__":
    main()
