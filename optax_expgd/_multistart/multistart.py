"""The search for the best minimum, in one call."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np

from optax_expgd._derivatives import undefined
from optax_expgd._inputs import cache, checks, start
from optax_expgd._jax import mesh
from optax_expgd._jax.types import Tree
from optax_expgd._loop.progress import check_progress
from optax_expgd._multistart import derivative, proposals, saved, search, solver
from optax_expgd._multistart import ranges as read_ranges
from optax_expgd._multistart.minima import Minima
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._results import fit
from optax_expgd._results.fit import Fit
from optax_expgd._results.result import Result
from optax_expgd._solver import second_run
from optax_expgd._solver.second_run import Answer
from optax_expgd._verification.findings import Finding

_NO_DERIVATIVE = "Of the `Minima`, only `best` has a derivative. That of the other fields is NaN."


@trees.allowing_underflow
def multistart(
    solve: Callable[[Tree], Result | Fit],
    x0: Tree,
    ranges: Tree,
    *,
    key: jax.Array | None = None,
    max_starts: int = 2048,
    progress: bool = False,
) -> Minima:
    """Runs a solver from many starts, and finds the best of its minima.

    The starts run in rounds of 32 under `jax.vmap`. They come from a Sobol sequence, and later also
    from changes to the best minima so far. The search stops by itself once the best value has
    stood for long enough. Nothing proves that minimum to be the global one.

    It works under `jit`, and under `vmap` over data sets. `best` has the derivatives that the
    solver gives it.

    Args:
        solve: A function from a start to a `Result` or a `Fit`, such as
            `lambda start: least_squares(fun, start, args, bounds=bounds)`. It is traced.
        x0: The first start, as in `minimize`. Variables with no range always start here.
        ranges: Where to draw the other starts, in any form that `bounds` takes, but with two
            finite ends wherever it is given. A positive range of over two decades is sampled in
            the logarithm. The runs may leave it. If it is traced and not valid, every run fails.
        key: A PRNG key. The default is `jax.random.key(0)`.
        max_starts: The most runs to make.
        progress: Whether to show a tqdm bar.

    Returns:
        The `Minima`. Print them, and check `best.success`.

    Examples:
        >>> import jax.numpy as jnp
        >>> from optax_expgd import minimize, multistart
        >>> wavy = lambda x: x**2 / 10 + jnp.cos(3 * x) + x / 5
        >>> found = multistart(lambda start: minimize(wavy, start), 5.0, (-10, 10))
        >>> print(found.best.success, f"{found.best.x:.2f}", found.settled)
        True -1.05 True
    """

    def attempt(x0: Tree) -> Answer[Minima]:
        found = _search(solve, x0, ranges, key, max_starts, progress)
        imprecise = second_run.is_possible(found) and found.best._finding() == Finding.IMPRECISE
        return Answer(found, (lambda _: False) if imprecise else None)

    return second_run.settle(attempt, x0, (ranges, key))


def _search(
    solve: Callable[[Tree], Result | Fit],
    x0: Tree,
    ranges: Tree,
    key: jax.Array | None,
    max_starts: int,
    progress: bool,
) -> Minima:
    x, frame = start.split("x0", fit.point("x0", x0))
    cube, key = read_ranges.read(ranges, x), _read_key(key)
    max_starts = min(checks.count("max_starts", max_starts, 1), 2**31 - 1)
    progress = check_progress(progress)
    x = mesh.vary(x, mesh.varying_axes((x, cube, key)))
    traced, result_frame = solver.trace(solve, x, frame, cube)
    sobol = proposals.sobol(len(cube.sampled))
    problem = search.Search._make((traced, key, sobol, np.int32(max_starts)))
    state = search.run(problem, progress)

    arrays, listed = state.best.arrays, state.minima
    if checks.is_traced(traced):
        arrays = derivative.attach(traced, state.best, state.best_start)
    best = result_frame.fill(arrays)
    numbers = cache.call(_unpack, traced.layout, listed.ends.x), listed.ends.value
    points, values, lowest_failure = undefined.attach(
        _NO_DERIVATIVE, (*numbers, state.lowest_failure), traced.closure
    )
    return Minima(
        best=best,
        x=start.split("x", best.x)[1].fill(points),
        values=values,
        counts=listed.counts,
        starts=state.starts,
        failures=state.failures,
        lowest_failure=lowest_failure,
        settled=state.settled,
        accuracy=cache.call(saved.with_cause, listed.ends.accuracy, listed.counts, state.causes),
    )


@trees.mixing_dtypes
def _unpack(layout: Layout, rows: jax.Array) -> Tree:
    return jax.vmap(lambda row: layout.unpack((row,)))(rows)


def _read_key(key: jax.Array | None) -> jax.Array:
    if key is None:
        return jax.random.key(0)
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", None)
    if dtype == np.uint32 and shape == jax.eval_shape(jax.random.PRNGKey, 0).shape:
        return jax.random.wrap_key_data(key)
    if dtype is None or not jnp.issubdtype(dtype, jax.dtypes.prng_key) or shape != ():
        raise TypeError(f"`key` must be one PRNG key, such as `jax.random.key(0)`, got {key!r}.")
    return key
