"""Time and memory as the multi-start benchmark grows from 50 to 50,000 starts."""

import statistics

import jax

import race
import timing
from multistart import paper_problems
from shared import report
from solvers import METHODS

SOLVERS = ["minimize", "optax.lbfgs", "Optimistix BFGS"]
# The suffix of a method's name, and how it gets through the starts.
WAYS = {
    "": {},
    ", batches of 500": {"sequential": True, "batch_size": 500},
    ", lax.map": {"sequential": True},
}


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    counts = [4, 40] if options.quick else [50, 500, 5_000, 50_000]
    methods = {
        name + suffix: METHODS[name]._replace(**way)
        for name in (SOLVERS[:1] if options.quick else SOLVERS)
        for suffix, way in WAYS.items()
    }
    rows = []
    for count in counts:
        # A start that has not finished by then never does, and would only hold up the others.
        cases = [case._replace(budget=1_000) for case in paper_problems(count)]
        for case in cases[2:] if options.quick else cases:
            rows += race.race(case, methods, rounds=1 if options.quick else 7)
    report.table(rows)

    summary = []
    figure, (time_axis, memory_axis) = report.panels(2)
    for index, name in enumerate(methods):
        points = []
        for count in counts:
            runs = [row for row in rows if (row["method"], row["starts"]) == (name, count)]
            failed = any(row["ms"] == "failed" for row in runs)
            mean = None if failed else statistics.geometric_mean(row["ms"] for row in runs)
            size = max(row["bytes"] for row in runs) / count
            time = "failed" if mean is None else 1e3 * mean / count
            summary.append({"method": name, "starts": count, "us/start": time, "bytes/start": size})
            points.append((count, float("nan") if failed else time, size))
        shown, times, sizes = zip(*points, strict=True)
        solver, way = divmod(index, len(WAYS))
        style = f"C{solver}o" + ["-", "--", ":"][way]
        time_axis.loglog(shown, times, style, label=name)
        memory_axis.loglog(shown, sizes, style)
    print("Geometric mean of the time, and the largest memory, over the functions:")
    report.table(summary)

    report.save_csv(rows, options.output / "scaling.csv")
    time_axis.set(xlabel="starts", ylabel="microseconds per start")
    memory_axis.set(xlabel="starts", ylabel="bytes per start")
    figure.legend(loc="outside upper center", ncols=len(SOLVERS))
    report.save_figure(figure, options.output / "scaling.png")


if __name__ == "__main__":
    main()
