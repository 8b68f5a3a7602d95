"""Fits NIST's Thurber data, on electrons in a semiconductor, with intervals and a band."""

import jax
import numpy as np
import scipy.stats

import report
from nist import REGRESSIONS
from optax_expgd import least_squares, profile_intervals, propagate


def main() -> None:
    output = report.options(__doc__).output
    jax.config.update("jax_enable_x64", True)
    data = REGRESSIONS["Thurber"]

    def residuals(b: jax.Array) -> jax.Array:
        return data.model(b, data.x) - data.y

    fit = least_squares(residuals, data.starts[0])

    print(fit.summary(), end="\n\n")
    columns = zip(fit.x, data.certified, fit.stderr, data.std, strict=True)
    names = "fit", "certified", "error", "certified error"
    report.table([{n: f"{v:.8g}" for n, v in zip(names, row, strict=True)} for row in columns])

    ends = profile_intervals(residuals, fit)
    print(f"Profile intervals:\n{ends.summary()}\n")

    grid = np.linspace(data.x.min(), data.x.max(), 300)
    curve, error = propagate(lambda b: data.model(b, grid), fit)
    band = scipy.stats.t.ppf(0.975, len(data.x) - len(fit.x)) * error

    figure, (whole, close) = report.panels(2)
    for axis, y, line in [(whole, data.y, curve), (close, -fit.residuals, 0 * curve)]:
        axis.fill_between(grid, line - band, line + band, color="C3", alpha=0.25, label="95% band")
        axis.plot(grid, line, "C3", lw=1, label="fit")
        axis.plot(data.x, y, "k.", label="data")
    close.vlines(data.x, 0, -fit.residuals, color="k", lw=0.5)
    whole.set(
        xlabel="log of the density", ylabel="electron mobility", title="A ratio of two cubics"
    )
    close.set(xlabel="log of the density", ylabel="data less the fit", title="Residuals")
    whole.legend()
    report.save_figure(figure, output / "curve_fit.png")


if __name__ == "__main__":
    main()
