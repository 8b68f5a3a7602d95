"""Fits a decay to every pixel of a stack of images, and maps the lifetime and its error."""

import jax
import jax.numpy as jnp
import matplotlib.pyplot as plt
import numpy as np

from optax_expgd import Fit, least_squares

TIMES = np.linspace(0, 10, 32)
NOISE = 2.0


def simulate(side: int) -> tuple[np.ndarray, np.ndarray]:
    """The true lifetimes, and images that are dimmer at the edges, with a few lost readings."""
    rng = np.random.default_rng(0)
    y, x = np.mgrid[-1 : 1 : side * 1j, -1 : 1 : side * 1j]
    lifetime = 2 + 0.5 * x + 1.5 * (np.hypot(x + 0.3, y - 0.2) < 0.35)
    height = 20 + 100 * np.exp(-2 * (x**2 + y**2))
    stack = height[..., None] * np.exp(-TIMES / lifetime[..., None]) + 5
    stack += NOISE * rng.normal(size=stack.shape)
    return lifetime, np.where(rng.random(stack.shape) < 0.01, np.nan, stack)


def fit_pixel(readings: jax.Array) -> Fit:
    known = ~jnp.isnan(readings)

    def residuals(p: dict[str, jax.Array]) -> jax.Array:
        model = p["height"] * jnp.exp(-TIMES / p["lifetime"]) + p["background"]
        return jnp.where(known, model - readings, 0) / NOISE

    start = {"height": 50, "lifetime": 1, "background": 0}
    return least_squares(residuals, start, absolute_sigma=True)


def main() -> None:
    truth, stack = simulate(100)

    fits = jax.jit(jax.vmap(jax.vmap(fit_pixel)))(stack)

    lifetime, error = fits.x["lifetime"], fits.stderr["lifetime"]
    print(
        f"Solved {fits.success.sum()} of {truth.size} pixels, in {fits.nit.mean():.1f} steps each."
    )
    print(f"One standard error covers the truth in {np.mean(abs(lifetime - truth) <= error):.1%}.")
    figure, axes = plt.subplots(1, 3, figsize=(13, 4), layout="constrained")
    maps = {"true lifetime": truth, "fitted lifetime": lifetime, "its standard error": error}
    for axis, (title, image) in zip(axes, maps.items(), strict=True):
        colours = {"cmap": "magma"} if image is error else {"vmin": 1, "vmax": 4}
        figure.colorbar(axis.imshow(image, **colours), ax=axis)
        axis.set(title=title, xticks=[], yticks=[])
    figure.savefig("image_stack.png")
    print("Saved image_stack.png")


if __name__ == "__main__":
    main()
