"""What a script or a notebook waits for: calls with no `jit`, each method in a fresh process.

Times are processor times, and leave out the imports.
"""

import concurrent.futures
import multiprocessing
import statistics
import time
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import optimistix
import scipy.optimize

from benchmarks.harness import report, timing
from optax_expgd import least_squares, minimize, profile_intervals, uncertainty

T = np.linspace(0, 4, 49, dtype=np.float32)
NOISE = 0.05
Y = (3 * np.exp(-2 * T) + 0.5 + 0.02 * T**2).astype(np.float32)
Y += NOISE * np.random.default_rng(0).normal(size=len(T))


def decay(p: Any, data: Any, xp: Any = jnp) -> Any:
    t, y = data
    return (p[0] * xp.exp(-p[1] * t) + p[2] + p[3] * t**2 - y) / NOISE


def bell(p: Any, data: Any, xp: Any = jnp) -> Any:
    t, y = data
    return (p[0] / (1 + p[1] * t**2) + p[2] - y) / NOISE


# Each is made once, since Optimistix compiles again for a new function object.
LOSSES = {f: lambda p, data, xp=jnp, f=f: xp.sum(f(p, data, xp) ** 2) / 2 for f in [decay, bell]}
CALLS = {
    "first call": (decay, [1, 1, 0, 0], (T, Y)),
    "one point fewer": (decay, [1, 1, 0, 0], (T[:-1], Y[:-1])),
    "another model": (bell, [1, 1, 0], (T, Y)),
}
METHODS: dict[str, Callable[[Any, np.ndarray, Any], Any]] = {
    "least_squares": lambda f, x, data: least_squares(f, x, (data,)),
    "Optimistix LM": lambda f, x, data: optimistix.least_squares(
        f, optimistix.LevenbergMarquardt(1e-5, 1e-5), x, data, throw=False
    ),
    "SciPy least_squares": lambda f, x, data: scipy.optimize.least_squares(f, x, args=(data, np)),
    "minimize": lambda f, x, data: minimize(LOSSES[f], x, (data,)),
    "Optimistix BFGS": lambda f, x, data: optimistix.minimise(
        LOSSES[f], optimistix.BFGS(1e-5, 1e-5), x, data, throw=False
    ),
    "SciPy BFGS": lambda f, x, data: scipy.optimize.minimize(LOSSES[f], 1.0 * x, (data, np)),
    "uncertainty": lambda f, x, data: uncertainty(LOSSES[f], x, (data,)),
    "profile_intervals": lambda f, x, data: profile_intervals(f, x, (data,)),
}
PEERS = {"least_squares": "Optimistix LM", "minimize": "Optimistix BFGS"}


def seconds(call: Callable[..., Any], *args: Any) -> tuple[float, Any]:
    start = time.process_time()
    result = jax.block_until_ready(call(*args))
    return time.process_time() - start, result


def session(name: str) -> dict[str, float]:
    """The seconds for each call in turn. Every answer is checked against SciPy's."""
    jax.devices()
    times, method = {}, METHODS[name]
    for label, (model, start, data) in CALLS.items():
        exact = scipy.optimize.least_squares(model, np.array(start, float), args=(data, np)).x
        at_minimum = name in ["uncertainty", "profile_intervals"]
        x = np.array(exact if at_minimum else start, float if "SciPy" in name else np.float32)
        times[label], found = seconds(method, model, x, data)
        answer = found.value if "Optimistix" in name else found.x
        np.testing.assert_allclose(answer, exact, rtol=1e-2)
        if label == "first call":
            first = model, x, data
    times["the first again"] = statistics.median(seconds(method, *first)[0] for _ in range(21))
    return times


def in_a_fresh_process(name: str, rounds: int) -> dict[str, float]:
    context = multiprocessing.get_context("spawn")
    with concurrent.futures.ProcessPoolExecutor(1, context, max_tasks_per_child=1) as pool:
        runs = list(pool.map(session, [name] * rounds))
    return {label: statistics.median(run[label] for run in runs) for label in runs[0]}


def global_fit(curves: int) -> dict[str, Any]:
    """Curves of 50 points that share two variables, and have three each."""
    rng, t = np.random.default_rng(0), np.linspace(0, 5, 50, dtype=np.float32)

    def model(p: Any) -> jax.Array:
        decays = jnp.exp(-p["rates"][:, None] * t)
        return p["heights"] @ decays + p["offsets"][:, None]

    start = {"rates": np.array([2.0, 0.3]), "heights": np.ones((curves, 2))}
    start["offsets"] = np.zeros(curves)
    truth = {"rates": np.array([3.0, 0.5]), "heights": rng.uniform(1, 3, (curves, 2))}
    y = model(truth | {"offsets": rng.normal(size=curves)}) + 0.02 * rng.normal(size=(curves, 50))
    (first, _), (again, fit) = (
        seconds(least_squares, lambda p: model(p) - y, start) for _ in range(2)
    )
    assert fit.success
    name = f"least_squares, {2 + 3 * curves} variables"
    return {"method": name, "first call, s": first, "again, s": again, "steps": int(fit.nit)}


def main() -> None:
    options = report.options(__doc__, quick=True)
    timing.describe_machine()
    if options.quick:
        times = {name: session(name) for name in ["least_squares", "Optimistix LM"]}
    else:
        times = {name: in_a_fresh_process(name, 5) for name in METHODS}
    rows = [
        {"method": name} | {f"{label}, s": value for label, value in found.items()}
        for name, found in times.items()
    ]
    report.table(rows)
    report.table(
        [
            {"over Optimistix": name}
            | {call: times[name][call] / times[peer][call] for call in CALLS}
            for name, peer in PEERS.items()
            if name in times
        ]
    )
    report.table([global_fit(12 if options.quick else 200)])
    report.save_csv(rows, options.output / "plain_calls.csv")


if __name__ == "__main__":
    main()
