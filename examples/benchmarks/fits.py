"""Time to fit real models on scikit-learn's bundled data, from 1 and 50 starts."""

import jax

import race
import timing
from shared import models, report
from solvers import METHODS


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    # The model, the gradient norm to reach, the evaluations allowed, and the starts a sweep uses.
    cases = [
        (models.logistic, 1e-6, 5_000, 10),
        (models.softmax, 1e-6, 1_500, 1),
        (models.network, 1e-5, 5_000, 5),
    ]
    counts, methods = [1, 50], METHODS
    if options.quick:
        cases, counts = cases[:1], [1]
        methods = {name: METHODS[name] for name in ["minimize", "optax.lbfgs", "optax.adam"]}

    rows = []
    figure, axes = report.panels(len(cases), len(counts), sharey="row", squeeze=False)
    for column, (model, tol, budget, swept) in enumerate(cases):
        fit = model()
        for line, count in enumerate(counts):
            problem = race.Problem(
                model.__name__, fit.loss, fit.starts(count), tol, budget, fit.args, swept
            )
            entrants = {name: m for name, m in methods.items() if count > 1 or not m.sequential}
            result = race.race(problem, entrants, rounds=1 if options.quick else 9)
            report.table(result)
            race.draw(axes[line, column], result)
            rows += result
    report.save_csv(rows, options.output / "fits.csv")
    report.save_figure(figure, options.output / "fits.png")


if __name__ == "__main__":
    main()
