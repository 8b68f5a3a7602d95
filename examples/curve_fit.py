"""Fits NIST's Thurber data, on electrons in a semiconductor, with intervals and a band."""

import jax
import matplotlib.pyplot as plt
import numpy as np
import scipy.stats

from optax_expgd import least_squares, profile_intervals, propagate

# The data, the start and the certified values are NIST's.
# fmt: off
LOG_DENSITY = np.array([
    -3.067, -2.981, -2.921, -2.912, -2.84, -2.797, -2.702, -2.699, -2.633, -2.481, -2.363, -2.322,
    -1.501, -1.46, -1.274, -1.212, -1.1, -1.046, -0.915, -0.714, -0.566, -0.545, -0.4, -0.309,
    -0.109, -0.103, 0.01, 0.119, 0.377, 0.79, 0.963, 1.006, 1.115, 1.572, 1.841, 2.047, 2.2,
])
MOBILITY = np.array([
    80.574, 84.248, 87.264, 87.195, 89.076, 89.608, 89.868, 90.101, 92.405, 95.854, 100.696, 101.06,
    401.672, 390.724, 567.534, 635.316, 733.054, 759.087, 894.206, 990.785, 1090.109, 1080.914,
    1122.643, 1178.351, 1260.531, 1273.514, 1288.339, 1327.543, 1353.863, 1414.509, 1425.208,
    1421.384, 1442.962, 1464.35, 1468.705, 1447.894, 1457.628,
])
# fmt: on
START = [1000, 1000, 400, 40, 0.7, 0.3, 0.03]
CERTIFIED = [1288.14, 1491.08, 583.238, 75.4166, 0.966295, 0.397973, 0.0497273]
CERTIFIED_ERRORS = [4.6648, 39.5712, 28.6987, 5.56754, 0.0313333, 0.0149849, 0.00658423]


def model(b: jax.Array, x: np.ndarray) -> jax.Array:
    above = b[0] + b[1] * x + b[2] * x**2 + b[3] * x**3
    return above / (1 + b[4] * x + b[5] * x**2 + b[6] * x**3)


def residuals(b: jax.Array) -> jax.Array:
    return model(b, LOG_DENSITY) - MOBILITY


def main() -> None:
    jax.config.update("jax_enable_x64", True)
    fit = least_squares(residuals, START)

    print(fit, end="\n\n")
    for row in zip(fit.x, fit.stderr, CERTIFIED, CERTIFIED_ERRORS, strict=True):
        print("{:.6g} ± {:.6g}, certified as {:.6g} ± {:.6g}".format(*row))

    ends = profile_intervals(residuals, fit)
    print(f"\nProfile intervals:\n{ends}\n")

    grid = np.linspace(LOG_DENSITY.min(), LOG_DENSITY.max(), 300)
    curve, error = propagate(lambda b: model(b, grid), fit)
    band = scipy.stats.t.ppf(0.975, fit.dof) * error

    figure, (whole, close) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    for axis, y, line in [(whole, MOBILITY, curve), (close, -fit.residuals, 0 * curve)]:
        axis.fill_between(grid, line - band, line + band, color="C3", alpha=0.25, label="95% band")
        axis.plot(grid, line, "C3", lw=1, label="fit")
        axis.plot(LOG_DENSITY, y, "k.", label="data")
    close.vlines(LOG_DENSITY, 0, -fit.residuals, color="k", lw=0.5)
    whole.set(
        xlabel="log of the density", ylabel="electron mobility", title="A ratio of two cubics"
    )
    close.set(xlabel="log of the density", ylabel="data less the fit", title="Residuals")
    whole.legend()
    figure.savefig("curve_fit.png")
    print("Saved curve_fit.png")


if __name__ == "__main__":
    main()
