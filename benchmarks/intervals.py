"""Time for the profile intervals of every variable, beside lmfit and iminuit.

Each method starts from its own finished fit, and only the intervals are timed. The peers evaluate
the model with NumPy. lmfit estimates the noise, and iminuit is told it.
"""

import functools
from collections.abc import Callable
from typing import Any

import iminuit
import jax
import jax.numpy as jnp
import lmfit
import numpy as np
from tqdm import tqdm

from benchmarks.harness import report, timing
from optax_expgd import least_squares, profile_intervals

T, NOISE, CONFIDENCE = np.linspace(0, 10, 100), 0.03, 0.6827
Model = Callable[[Any, Any], Any]  # Of the variables and an array module.


def _peak(p: Any, xp: Any) -> Any:
    return p[0] * xp.exp(-(((T - p[1]) / p[2]) ** 2) / 2)


MODELS: dict[str, tuple[Model, list[float]]] = {
    "decay": (lambda p, xp: p[0] * xp.exp(-p[1] * T) + p[2], [5, 0.5, 1]),
    "two decays": (
        lambda p, xp: p[0] * xp.exp(-p[1] * T) + p[2] * xp.exp(-p[3] * T),
        [3, 2, 2, 0.4],
    ),
    "two peaks": (
        lambda p, xp: _peak(p, xp) + _peak(p[3:], xp) + p[6] + p[7] * T,
        [2, 4, 0.8, 1, 6, 1.2, 1, 0.2],
    ),
}


def ours(model: Model, y: np.ndarray, start: list[float], known: bool) -> Callable[[], Any]:
    def residuals(p: jax.Array, y: jax.Array) -> jax.Array:
        return (model(p, jnp) - y) / NOISE

    @jax.jit
    def arms(x: jax.Array, y: jax.Array) -> jax.Array:
        found = profile_intervals(residuals, x, (y,), absolute_sigma=known)
        return jnp.stack([found.lower - x, found.upper - x], 1)

    return functools.partial(arms, least_squares(residuals, start, (y,)).x, jnp.asarray(y))


def by_lmfit(model: Model, y: np.ndarray, start: list[float]) -> Callable[[], Any]:
    params = lmfit.create_params(**{f"p{i}": value for i, value in enumerate(start)})
    minimizer = lmfit.Minimizer(lambda p: model([v.value for v in p.values()], np) - y, params)
    result = minimizer.leastsq()

    def arms() -> np.ndarray:
        ends = lmfit.conf_interval(minimizer, result, sigmas=[CONFIDENCE]).values()
        return np.array([[low[1] - best[1], high[1] - best[1]] for low, best, high in ends])

    return arms


def by_iminuit(model: Model, y: np.ndarray, start: list[float]) -> Callable[[], Any]:
    minuit = iminuit.Minuit(lambda p: np.sum(((model(p, np) - y) / NOISE) ** 2), start).migrad()
    return lambda: np.array([[e.lower, e.upper] for e in minuit.minos().merrors.values()])


def main() -> None:
    options = report.options(__doc__, quick=True)
    jax.config.update("jax_enable_x64", True)
    timing.describe_machine()
    peers, rows = [("lmfit", by_lmfit, False), ("iminuit", by_iminuit, True)], []
    for name, (model, start) in tqdm(list(MODELS.items())[: 1 if options.quick else None]):
        y = model(start, np) + NOISE * np.random.default_rng(0).normal(size=len(T))
        for peer, prepare, known in peers[: 1 if options.quick else None]:
            calls = {"ours": ours(model, y, start, known), peer: prepare(model, y, start)}
            jax.clear_caches()
            first = timing.seconds(calls["ours"])
            times = timing.interleaved(calls, 1 if options.quick else 5)
            rows.append(
                {
                    "model": name,
                    "peer": peer,
                    "largest gap": abs(calls["ours"]() / calls[peer]() - 1).max(),
                    "first call, s": first,
                    "ours, ms": 1e3 * times["ours"],
                    "peer, ms": 1e3 * times[peer],
                    "ratio": times[peer] / times["ours"],
                }
            )
    report.table(rows)
    report.save_csv(rows, options.output / "intervals.csv")


if __name__ == "__main__":
    main()
