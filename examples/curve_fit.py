"""Fits NIST's Thurber data, the mobility of electrons in a semiconductor, with no settings."""

import jax
import numpy as np

import report
from nist import REGRESSIONS
from optax_expgd import minimize


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    fit = REGRESSIONS["Thurber"]

    result = minimize(fit.loss, fit.starts[0])

    print(f"Success: {result.success}, after {result.nit} steps.")
    columns = zip(fit.starts[0], result.x, fit.certified, strict=True)
    report.table(
        [{"start": s, "fit": f"{x:.10g}", "certified": f"{c:.10g}"} for s, x, c in columns]
    )
    grid = np.linspace(fit.x.min(), fit.x.max(), 300)
    figure, axis = report.panels()
    axis.plot(fit.x, fit.y, "k.", label="data")
    axis.plot(grid, fit.model(fit.starts[0], grid), "C7--", label="start")
    axis.plot(grid, fit.model(result.x, grid), "C3", label="fit")
    axis.set(xlabel="log of the density", ylabel="electron mobility", title="A ratio of two cubics")
    axis.legend()
    report.save_figure(figure, output / "curve_fit.png")


if __name__ == "__main__":
    main()
