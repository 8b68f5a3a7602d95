"""Time for logistic and softmax fits of 31 to a million parameters, to a gradient norm of 1e-6."""

import jax
import jax.numpy as jnp
import numpy as np
import optax

from benchmarks.harness import race, report, timing
from benchmarks.harness.solvers import METHODS
from benchmarks.problems import models


def synthetic(rows: int, features: int, classes: int) -> race.Problem:
    """A softmax regression on random features whose scales span a factor of 30."""
    rng = np.random.default_rng(0)
    inputs = rng.normal(size=(rows, features)) * np.geomspace(3, 0.1, features) / features**0.5
    logits = inputs @ rng.normal(size=(features, classes)) + rng.gumbel(size=(rows, classes))

    def loss(w: jax.Array, inputs: jax.Array, labels: jax.Array) -> jax.Array:
        logits = inputs @ w.reshape(features, classes)
        entropy = optax.softmax_cross_entropy_with_integer_labels(logits, labels)
        return entropy.mean() + 5e-5 * jnp.sum(w**2)

    size, data = features * classes, (inputs, logits.argmax(1))
    return race.Problem(f"{size:,} on {rows:,} rows", loss, np.zeros((1, size)), 1e-6, 2_000, data)


def real(name: str, count: int) -> race.Problem:
    fit = getattr(models, name)()
    return race.Problem(name, fit.loss, fit.starts(count), 1e-6, 2_000, fit.args)


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    if options.quick:
        cases = [synthetic(100, 10, 10)]
    else:
        cases = [real(name, count) for name in ["logistic", "softmax"] for count in [1, 50]]
        shapes = [(100, 10), (1_000, 10), (1_000, 100), (10_000, 100)]
        cases += [*(synthetic(1_000, *shape) for shape in shapes), synthetic(100, *shapes[-1])]
    methods = {name: METHODS[name] for name in ["minimize", "optax.lbfgs", "optax.lbfgs, lax.map"]}
    rows = [row for case in cases for row in race.race(case, methods, 1 if options.quick else 7)]
    report.table(rows)
    report.save_csv(rows, options.output / "fits.csv")


if __name__ == "__main__":
    main()
