"""Evaluations on problems of over 64 variables, both well and badly scaled, beside L-BFGS-B.

A run ends when its value has closed all but 1e-12 of the gap to the minimum, which is 0.
"""

from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np

from benchmarks.harness import evaluations, report
from benchmarks.problems.cutest_problems import Case

BUDGET = 30_000
GAP = 1e-12


def rosenbrock(x: jax.Array) -> jax.Array:
    return jnp.sum(100 * (x[1:] - x[:-1] ** 2) ** 2 + (1 - x[:-1]) ** 2)


def springs(x: jax.Array) -> jax.Array:
    return jnp.sum(jnp.diff(x) ** 2) + 0.1 * jnp.sum(jnp.sqrt(1 + (x - 1) ** 2) - 1)


def regression(size: int) -> Callable[[jax.Array], jax.Array]:
    features = np.random.default_rng(1).normal(size=(4 * size, size))
    return lambda x: jnp.mean((features @ (x - 1)) ** 2)


def case(name: str, fun: Callable[[jax.Array], jax.Array], size: int, decades: int = 0) -> Case:
    """From zeros, with the units of the variables spread over so many decades."""
    units = 10 ** np.random.default_rng(0).uniform(-decades / 2, decades / 2, size)
    evaluate, x0 = jax.value_and_grad(lambda x: fun(x / units)), np.zeros(size)
    name = f"{name}, {size:,} variables" + f", units over {decades} decades" * bool(decades)
    return Case(name, evaluate, x0, float(fun(x0)), 0.0)


def cases(quick: bool) -> Iterator[Case]:
    for size in [70] if quick else [150, 200, 300, 500, 700, 1_000]:
        yield case("Rosenbrock's chain", rosenbrock, size)
    for decades in [] if quick else [2, 4]:
        yield case("Springs", springs, 1_000, decades)
        yield case("Regression", regression(200), 200, decades)


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    rows = []
    for problem in cases(options.quick):
        ours, peer = (
            evaluations.run(problem, evaluations.BOUNDED[name], GAP, BUDGET)["evaluations"]
            for name in ["minimize", evaluations.PEER]
        )
        ratio = ours / peer if ours and peer else None
        rows.append(
            {"problem": problem.name, "minimize": ours, evaluations.PEER: peer, "ratio": ratio}
        )
    report.table(rows)
    report.save_csv(rows, options.output / "large.csv")


if __name__ == "__main__":
    main()
