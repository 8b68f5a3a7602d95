"""What a solve costs besides its steps: compiling, tracing again, and memory."""

import functools
import time
from typing import Any

import jax
import jax.numpy as jnp

from benchmarks.harness import report, timing
from benchmarks.problems import functions
from benchmarks.problems.curve_problems import CURVES
from optax_expgd import auto_expgd, least_squares, minimize


def bumpy(leaves: list[jax.Array]) -> jax.Array:
    return sum(jnp.sum((leaf - k) ** 2 + jnp.cos(leaf)) for k, leaf in enumerate(leaves))


def first_call(fun: Any, *args: Any) -> float:
    jax.clear_caches()
    start = time.perf_counter()
    jax.block_until_ready(jax.jit(lambda *args: fun(*args))(*args))
    return time.perf_counter() - start


def leaves(size: int, rounds: int) -> dict[str, Any]:
    """The first call for 30 leaves, over that for the same function of one flat array."""

    def flat(x: jax.Array) -> Any:
        return minimize(lambda x: bumpy([x]), x)

    def split(x: jax.Array) -> Any:
        return minimize(lambda x: bumpy(jnp.split(x, 30)), x)

    tree, whole = [jnp.ones(size)] * 30, jnp.ones(30 * size)
    calls = [(lambda x: minimize(bumpy, x), tree), (split, whole), (flat, whole)]
    own, same, plain = (min(first_call(*call) for _ in range(rounds)) for call in calls)
    return {
        "what": f"first call, 30 leaves of {size}, s",
        "value": own,
        "ratio": f"{own / same:.2f} of a flat start, {own / plain:.2f} of a flat function",
    }


def warm_call(rounds: int) -> dict[str, Any]:
    def solve(x0: jax.Array) -> Any:
        return minimize(functions.rosenbrock, x0)

    x0, jitted = jnp.array([-0.6, 0.8]), jax.jit(solve)
    jax.block_until_ready((solve(x0), jitted(x0)))
    times = timing.interleaved({"eager": lambda: solve(x0), "jit": lambda: jitted(x0)}, rounds)
    ratio = f"{times['eager'] / times['jit']:.0f} of a call under jit"
    return {"what": "warm call outside jit, ms", "value": 1e3 * times["eager"], "ratio": ratio}


def peak(size: int) -> dict[str, Any]:
    def copies(optimizer: Any) -> float:
        solve = jax.jit(lambda x: minimize(bumpy, [x], optimizer=optimizer))
        memory = solve.lower(jax.ShapeDtypeStruct((size,), "float32")).compile().memory_analysis()
        return (memory.temp_size_in_bytes + memory.output_size_in_bytes) / (4 * size)

    default = copies(None)
    ratio = f"{default / copies(auto_expgd()):.1f} of auto_expgd"
    return {"what": f"peak for {size:.0e} variables, in copies", "value": default, "ratio": ratio}


def many_residuals(rounds: int) -> list[dict[str, Any]]:
    """A peak of five parameters through 1e5 and 1e6 points, with its errors."""

    def solve(t: jax.Array, y: jax.Array) -> Any:
        fit = least_squares(lambda p: curve.model(p, t) - y, 1.1 * jnp.array(curve.start))
        return fit.x, fit.stderr, fit.nit

    curve, calls, memory = CURVES["peak"], {}, {}
    for count in [10**5, 10**6]:
        t = jnp.linspace(0, 10, count)
        y = (
            curve.model(jnp.array(curve.start), t)
            + jax.random.normal(jax.random.key(0), t.shape) / 20
        )
        compiled, _ = timing.compile_timed(solve, t, y)
        calls[count] = functools.partial(compiled, t, y)
        memory[count] = compiled.memory_analysis().temp_size_in_bytes / y.nbytes
    return [
        {
            "what": f"fit of {count:.0e} residuals, ms",
            "value": 1e3 * seconds,
            "ratio": f"{calls[count]()[2]} steps, {memory[count]:.0f} copies of the data",
        }
        for count, seconds in timing.interleaved(calls, rounds).items()
    ]


def main() -> None:
    options = report.options(__doc__, quick=True)
    timing.describe_machine()
    rows = [warm_call(1 if options.quick else 15)]
    rows += [peak(10**power) for power in ([8] if options.quick else [6, 7, 8])]
    rows += [] if options.quick else [leaves(size, 3) for size in [2, 10, 500]]
    rows += [] if options.quick else many_residuals(5)
    report.table(rows)
    report.save_csv(rows, options.output / "overhead.csv")


if __name__ == "__main__":
    main()
