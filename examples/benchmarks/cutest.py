"""Problems solved on the CUTEst tuning set. The full run needs the `cutest` extra.

A run solves a problem if f <= f_best + 1e-6·(f_start - f_best) within 3,000 evaluations.
"""

import collections
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from tqdm import tqdm

import cutest_problems
import optax_expgd
import solvers
from shared import report

BUDGET = 3_000
RATES = [1.0, 1e-1, 1e-2, 1e-3, 1e-4, 1e-6]


def _methods() -> dict[str, solvers.Method]:
    blind = solvers.first_order(lambda _: optax_expgd.auto_expgd(), values=False)
    methods = {
        "auto_expgd, no value": solvers.Method(blind),
        # There is one start, so `lax.map` adds nothing.
        **{name: method for name, method in solvers.METHODS.items() if not method.sequential},
        "SciPy CG": solvers.SCIPY_CG,
    }
    del methods["Optimistix BFGS"]  # Its dense matrix is too slow with 5,000 variables.
    for name in ["expgd", "optax.sgd", "optax.adam", "bold driver"]:
        methods[name] = methods[name]._replace(settings=RATES)
    methods["Nesterov"] = methods["Nesterov"]._replace(settings=[(rate, 0.9) for rate in RATES])
    return methods


def run(case: cutest_problems.Case, method: solvers.Method) -> list[tuple[Any, int | None, bool]]:
    """For each setting: the evaluations needed, if any sufficed, and whether f ended higher."""
    target = case.f_best + 1e-6 * (case.f_start - case.f_best)

    @jax.jit
    def value_and_grad(x: jax.Array) -> tuple[jax.Array, jax.Array]:
        # Every solver stops on a zero gradient, so this ends a run at the target.
        value, grad = case.value_and_grad(x)
        return value, jnp.where(value <= target, 0, grad)

    @jax.custom_jvp
    def fun(x: jax.Array) -> jax.Array:
        return value_and_grad(x)[0]

    @fun.defjvp
    def _(primals: Any, tangents: Any) -> tuple[jax.Array, jax.Array]:
        value, grad = value_and_grad(*primals)
        return value, grad @ tangents[0]

    def solve(x0: Any, setting: Any) -> Any:
        return method.solve(fun if method.traceable else value_and_grad, x0, 0.0, BUDGET, setting)

    compiled, outcomes = jax.jit(solve) if method.traceable else solve, []
    for setting in method.settings:
        with np.errstate(all="ignore"):
            x, count = compiled(case.x0, setting)
        value = float(value_and_grad(x)[0])
        needed = int(count) if value <= target and count <= BUDGET else None
        outcomes.append((setting, needed, not value <= case.f_start + 1e-12 * abs(case.f_start)))
    return outcomes


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    methods = _methods()
    if options.quick:
        print("A quick run uses a stand-in, not CUTEst.")
        cases = cutest_problems.stand_ins()
        methods = {name: methods[name] for name in ["auto_expgd", "optax.adam", "SciPy CG"]}
    else:
        cases = cutest_problems.load(options.output / "cutest_cache")

    results = {name: collections.defaultdict(list) for name in methods}
    for case in tqdm(cases):
        for name, method in methods.items():
            for setting, needed, above in run(case, method):
                results[name][setting].append((needed, above))
        jax.clear_caches()

    summary, rows = [], [{"problem": case.name} for case in cases]
    figure, axis = report.panels()
    figure.set_size_inches(8.5, 4.5)
    for index, (name, by_setting) in enumerate(results.items()):
        # One setting serves the whole set: the one that solves the most.
        setting, runs = max(by_setting.items(), key=lambda item: sum(bool(n) for n, _ in item[1]))
        counts = sorted(needed for needed, _ in runs if needed)
        summary.append(
            {
                "method": name,
                "setting": None if setting is None else str(setting),
                f"solved of {len(cases)}": len(counts),
                "ended above start": sum(above for _, above in runs),
            }
        )
        for row, (needed, _) in zip(rows, runs, strict=True):
            row[name] = needed
        style = {"lw": 2.2} if index < 3 else {"lw": 1.2, "ls": "--" if index < 10 else ":"}
        solved = [*range(len(counts) + 1), len(counts)]
        axis.step([1, *counts, BUDGET], solved, where="post", label=name, **style)
    report.table(summary)
    report.save_csv(rows, options.output / "cutest.csv")
    axis.set(xscale="log", xlabel="evaluations", ylabel="problems solved", title="Data profile")
    figure.legend(loc="outside right center")
    report.save_figure(figure, options.output / "cutest.png")


if __name__ == "__main__":
    main()
