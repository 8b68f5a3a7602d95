"""Time to solve the paper's three functions from 50 starts, to a gradient norm of 1e-8."""

import statistics

import jax

import race
import timing
from shared import problems, report
from solvers import METHODS


def paper_problems(count: int) -> list[race.Problem]:
    return [
        race.Problem("Rosenbrock", problems.rosenbrock, problems.circle(1, count), 1e-8, 20_000),
        race.Problem("Himmelblau", problems.himmelblau, problems.circle(10, count), 1e-8, 20_000),
        race.Problem("softplus", problems.softplus, problems.circle(10, count), 1e-8, 20_000),
    ]


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    cases = paper_problems(4)[2:] if options.quick else paper_problems(50)
    races = [race.race(case, METHODS, rounds=1 if options.quick else 15) for case in cases]
    rows = [row for result in races for row in result]
    report.table(rows)

    summary = []
    for results in zip(*races, strict=True):
        ratios = [row["ratio"] for row in results]
        summary.append(
            {
                "method": results[0]["method"],
                "time over minimize": statistics.geometric_mean(ratios)
                if all(ratios)
                else "failed",
                "compile_s": statistics.geometric_mean(row["compile_s"] for row in results),
            }
        )
    print("Geometric means:")
    report.table(summary)

    report.save_csv(rows, options.output / "multistart.csv")
    figure, axes = report.panels(len(races), sharey=True, squeeze=False)
    for axis, result in zip(axes.flat, races, strict=True):
        race.draw(axis, result)
    report.save_figure(figure, options.output / "multistart.png")


if __name__ == "__main__":
    main()
