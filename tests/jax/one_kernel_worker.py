"""Solves the random problems of a range of seeds, for test_one_kernel.py."""

import sys

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd import least_squares, minimize

CONTEXTS = ["jit", "scan", "grad", "solve", "nested"]


def closed_over_batch():
    """The smallest program known to have aborted."""
    data = jnp.asarray(np.random.default_rng(0).normal(size=(100, 30)), jnp.float32)

    def fit(y, weight):
        return minimize(lambda x: jnp.sum((y - x) ** 2) + weight * x**2, 0.0).x

    found = jax.jit(lambda weight: jax.vmap(fit, (0, None))(data, weight))(2.0)
    np.testing.assert_allclose(found, data.sum(1) / 32, atol=1e-5)


def random_program(seed):
    """Ridge regressions, with data from bytes to megabytes."""
    rng, context = np.random.default_rng(seed), CONTEXTS[seed % len(CONTEXTS)]
    dtype = str(rng.choice(["float32", "float64"] * 3 + ["complex64", "complex128", "float16"]))
    jax.config.update("jax_enable_x64", dtype in ["float64", "complex128"])
    size, rows = (
        rng.choice([1, 2, 3, 5, 12, 20, 32, 33, 64]),
        rng.choice([1, 4, 30, 200, 1_024, 5_000]),
    )
    lanes = min(rng.choice([1, 2, 7, 100, 3_000]), 1_000_000 // (rows * size + size**3) + 1)
    closed, squares, bounded, product = (rng.random(4) < [0.6, 0.35, 0.3, 0.5]).tolist()
    bounds = (-50, 50) if bounded and "complex" not in dtype else None
    print(seed, context, dtype, size, rows, lanes, closed, squares, bounds, product, flush=True)

    wide = jnp.promote_types(dtype, "float32")
    matrix = (rng.normal(size=(rows, size)) / max(rows, size) ** 0.5).astype(wide)
    targets = rng.normal(size=(lanes, rows)).astype(wide)

    def fit(matrix, y, shift):
        def residuals(x):
            x = x.astype(wide)
            return (matrix @ x if product else jnp.sum(matrix * x, 1)) - y, x - shift

        def loss(x):
            return sum(jnp.sum(r.real**2 + r.imag**2) for r in residuals(x))

        solver, fun = (least_squares, residuals) if squares else (minimize, loss)
        found = solver(fun, jnp.zeros(size, dtype), bounds=bounds)
        return found.x.astype(wide).real, found

    def run(shift, data):
        matrix_, targets_ = (matrix, jnp.asarray(targets)) if closed else data

        def lanes(shift):
            return jax.vmap(fit, (None, 0, None))(matrix_, targets_, shift)

        if context == "scan":
            return jax.lax.scan(lambda s, _: (s + 1, lanes(s)[0]), shift - 1, length=2)[1][1], None
        if context == "grad":
            return jax.grad(lambda s: lanes(s)[0].mean())(shift), None
        if context == "solve":
            return minimize(lambda s: (lanes(s)[0].mean() - 1) ** 2, shift, max_steps=30).x, None
        if context == "nested":
            return jax.vmap(lanes)(shift + jnp.arange(2))[0][0], None
        return lanes(shift)

    found, _ = jax.jit(run)(1.0, None if closed else (matrix, targets))
    inverse = np.linalg.inv((matrix.T @ matrix).real.astype(float) + np.eye(size))
    base, slope = (targets @ matrix).real @ inverse, inverse.sum(0)
    expected = {"grad": slope.mean(), "solve": (1 - base.mean()) / slope.mean()}
    tolerance = 10 * float(jnp.finfo(dtype).eps) ** 0.5
    np.testing.assert_allclose(
        found, expected.get(context, base + slope), rtol=tolerance, atol=tolerance
    )


if __name__ == "__main__":
    for seed in range(*map(int, sys.argv[1:])):
        random_program(seed) if seed else closed_over_batch()
        print("right", flush=True)
        jax.clear_caches()
