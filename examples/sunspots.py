"""Finds the period of the sunspot cycle with `multistart`, among dozens of local minima."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from optax_expgd import least_squares, multistart

# The yearly sunspot numbers are in the public domain. They come from the National Geophysical Data
# Center, through statsmodels.
YEARS = np.arange(1700.0, 2009)
# fmt: off
NUMBERS = np.array([
    5, 11, 16, 23, 36, 58, 29, 20, 10, 8, 3, 0, 0, 2, 11, 27, 47, 63, 60, 39, 28, 26, 22, 11, 21,
    40, 78, 122, 103, 73, 47, 35, 11, 5, 16, 34, 70, 81, 111, 101, 73, 40, 20, 16, 5, 11, 22, 40,
    60, 80.9, 83.4, 47.7, 47.8, 30.7, 12.2, 9.6, 10.2, 32.4, 47.6, 54, 62.9, 85.9, 61.2, 45.1, 36.4,
    20.9, 11.4, 37.8, 69.8, 106.1, 100.8, 81.6, 66.5, 34.8, 30.6, 7, 19.8, 92.5, 154.4, 125.9, 84.8,
    68.1, 38.5, 22.8, 10.2, 24.1, 82.9, 132, 130.9, 118.1, 89.9, 66.6, 60, 46.9, 41, 21.3, 16, 6.4,
    4.1, 6.8, 14.5, 34, 45, 43.1, 47.5, 42.2, 28.1, 10.1, 8.1, 2.5, 0, 1.4, 5, 12.2, 13.9, 35.4,
    45.8, 41.1, 30.1, 23.9, 15.6, 6.6, 4, 1.8, 8.5, 16.6, 36.3, 49.6, 64.2, 67, 70.9, 47.8, 27.5,
    8.5, 13.2, 56.9, 121.5, 138.3, 103.2, 85.7, 64.6, 36.7, 24.2, 10.7, 15, 40.1, 61.5, 98.5, 124.7,
    96.3, 66.6, 64.5, 54.1, 39, 20.6, 6.7, 4.3, 22.7, 54.8, 93.8, 95.8, 77.2, 59.1, 44, 47, 30.5,
    16.3, 7.3, 37.6, 74, 139, 111.2, 101.6, 66.2, 44.7, 17, 11.3, 12.4, 3.4, 6, 32.3, 54.3, 59.7,
    63.7, 63.5, 52.2, 25.4, 13.1, 6.8, 6.3, 7.1, 35.6, 73, 85.1, 78, 64, 41.8, 26.2, 26.7, 12.1,
    9.5, 2.7, 5, 24.4, 42, 63.5, 53.8, 62, 48.5, 43.9, 18.6, 5.7, 3.6, 1.4, 9.6, 47.4, 57.1, 103.9,
    80.6, 63.6, 37.6, 26.1, 14.2, 5.8, 16.7, 44.3, 63.9, 69, 77.8, 64.9, 35.7, 21.2, 11.1, 5.7, 8.7,
    36.1, 79.7, 114.4, 109.6, 88.8, 67.8, 47.5, 30.6, 16.3, 9.6, 33.2, 92.6, 151.6, 136.3, 134.7,
    83.9, 69.4, 31.5, 13.9, 4.4, 38, 141.7, 190.2, 184.8, 159, 112.3, 53.9, 37.6, 27.9, 10.2, 15.1,
    47, 93.8, 105.9, 105.5, 104.5, 66.6, 68.9, 38, 34.5, 15.5, 12.6, 27.5, 92.5, 155.4, 154.6,
    140.4, 115.9, 66.6, 45.9, 17.9, 13.4, 29.4, 100.2, 157.6, 142.6, 145.7, 94.3, 54.6, 29.9, 17.5,
    8.6, 21.5, 64.3, 93.3, 119.6, 111, 104, 63.7, 40.4, 29.8, 15.2, 7.5, 2.9,
])
# fmt: on


def model(p: dict[str, jax.Array], years: np.ndarray) -> jax.Array:
    phase = 2 * np.pi * (years - YEARS.mean()) / p["period"]
    return p["mean"] + p["cos"] * jnp.cos(phase) + p["sin"] * jnp.sin(phase)


def residuals(p: dict[str, jax.Array]) -> jax.Array:
    return model(p, YEARS) - NUMBERS


def main() -> None:
    x0, ranges = {"period": 20, "mean": 50, "cos": 10, "sin": 10}, {"period": (2, 50)}
    # Yearly data cannot tell a period below 2 from its alias above, so the range is a bound too.
    found = multistart(lambda start: least_squares(residuals, start, bounds=ranges), x0, ranges)
    print(found)

    best, listed = found.best, found.counts > 0
    figure, (minima, data) = plt.subplots(2, figsize=(9, 6), layout="constrained")
    minima.scatter(found.x["period"][listed], found.values[listed], 8 * found.counts[listed])
    label = f"{best.x['period']:.2f} ± {best.stderr['period']:.2f} years"
    minima.annotate(label, (best.x["period"], best.cost), (15, 0), textcoords="offset points")
    minima.set(xlabel="period (years)", ylabel="cost", xlim=ranges["period"])
    minima.set_title(f"The best minima from {found.starts} starts, by how often each was found")
    minima.margins(y=0.15)

    grid = np.linspace(YEARS[0], YEARS[-1], 2000)
    data.plot(YEARS, NUMBERS, "k.-", lw=0.4, label="data")
    data.plot(grid, model(best.x, grid), "C3", lw=1, label="best fit")
    data.set(xlabel="year", ylabel="sunspot number")
    data.legend()
    figure.savefig("sunspots.png")
    print("Saved sunspots.png")


if __name__ == "__main__":
    main()
