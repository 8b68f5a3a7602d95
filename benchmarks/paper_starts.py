"""Time for the paper's three functions from 50 to 50,000 starts, to a gradient norm of 1e-8."""

import jax

from benchmarks.harness import race, report, timing
from benchmarks.harness.solvers import METHODS
from benchmarks.problems import functions


def paper_problems(count: int) -> list[race.Problem]:
    return [
        race.Problem(fun.__name__, fun, functions.circle(radius, count), 1e-8, 1_000)
        for fun, radius in [
            (functions.softplus, 10),
            (functions.himmelblau, 10),
            (functions.rosenbrock, 1),
        ]
    ]


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    # With many starts, each JAX peer runs only in the two forms that can be its best.
    scaled = [name for name in METHODS if name == "minimize" or "map" in name or "batches" in name]
    rows = []
    for count in [4] if options.quick else [50, 500, 5_000, 50_000]:
        names = ["minimize", "Optimistix BFGS", "SciPy L-BFGS-B"] if options.quick else METHODS
        methods = {name: METHODS[name] for name in (names if count <= 50 else scaled)}
        for case in paper_problems(count)[: 1 if options.quick else 3]:
            rows += race.race(
                case, methods, rounds=1 if options.quick else 15 if count < 1e3 else 3
            )
    report.save_csv(rows, options.output / "paper_starts.csv")
    print("Geometric means over the functions:")
    report.table(race.summarize(rows))


if __name__ == "__main__":
    main()
