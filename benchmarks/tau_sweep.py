"""Steps to a gradient norm of 1e-8 as τ runs from 1e-12 to 1/λmax, on a quadratic."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optax
from tqdm import tqdm

from benchmarks.harness import report
from benchmarks.problems import functions
from optax_expgd import expgd, minimize, theory

TOL = 1e-8
EIGENVALUES = np.geomspace(2, 200, 20)
START = np.ones(20)


def quadratic(x: jax.Array) -> jax.Array:
    return functions.quadratic(x, EIGENVALUES)


def bold_driver(first_step: jax.Array) -> optax.GradientTransformationExtraArgs:
    """A relative that the paper names: a tenth longer if the value fell, and half if it rose."""

    def init(x: jax.Array) -> optax.OptState:
        return jnp.asarray(first_step / 1.1, x.dtype), jnp.asarray(jnp.inf, x.dtype)

    def update(g: jax.Array, state: Any, x: Any = None, *, value: jax.Array, **_: Any) -> Any:
        step, last_value = state
        step *= jnp.where(value <= last_value, 1.1, 0.5)
        return -step * g, (step, value)

    return optax.GradientTransformationExtraArgs(init, update)


OPTIMIZERS = {
    "expgd": expgd,
    "optax.sgd": optax.sgd,
    "optax.adam": optax.adam,
    "bold driver": bold_driver,
    "minimize": lambda _: None,
}


def steps(name: str, taus: np.ndarray, budget: int) -> np.ndarray:
    """The steps that a method needs for each τ; NaN where it fails."""

    def solve(tau: jax.Array) -> jax.Array:
        optimizer = OPTIMIZERS[name](tau)
        result = minimize(quadratic, START, optimizer=optimizer, tol=TOL, max_steps=budget)
        return jnp.where(result.success, result.nit, jnp.nan)

    return np.asarray(jax.jit(jax.vmap(solve))(taus))


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    budget = 20_000 if options.quick else 1_000_000
    taus = np.append(np.logspace(-12, -3, 4 if options.quick else 19), 0.999 / EIGENVALUES[-1])
    columns = {name: steps(name, taus, budget) for name in tqdm(OPTIMIZERS)}
    rate = theory.convergence_rate(EIGENVALUES[-1], EIGENVALUES[0], taus)
    columns["expgd, predicted"] = np.log(EIGENVALUES[0] * START[0] / TOL) / np.asarray(rate)

    rows = [
        {"tau": tau} | {k: "failed" if np.isnan(v[i]) else round(v[i]) for k, v in columns.items()}
        for i, tau in enumerate(taus)
    ]
    print(f"Steps; a run fails after {budget:,}. minimize takes no τ.")
    report.table(rows)
    report.save_csv(rows, options.output / "tau_sweep.csv")

    figure, axis = report.panels()
    styles = ["C0o-", "C1s-", "C2^-", "C7.-", "C3-", "k:"]
    for (name, counts), style in zip(columns.items(), styles, strict=True):
        label = "minimize (no τ)" if name == "minimize" else name
        axis.loglog(taus, counts, style, label=label, markersize=4)
    axis.set(xlabel="learning rate τ", ylabel="steps to a gradient norm of 1e-8")
    axis.set_title("A quadratic with eigenvalues from 2 to 200")
    axis.legend()
    report.save_figure(figure, options.output / "tau_sweep.png")


if __name__ == "__main__":
    main()
