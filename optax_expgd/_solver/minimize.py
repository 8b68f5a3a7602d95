"""The one-call solver."""

import functools
from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import checks, objective, read_bounds, start
from optax_expgd._inputs.program import Static
from optax_expgd._jax import mesh
from optax_expgd._numerics import blocks, box, trees
from optax_expgd._numerics.box import Box
from optax_expgd._optimizers.auto import auto_expgd
from optax_expgd._optimizers.expbfgs.transform import ExpBFGS
from optax_expgd._solver import derivatives, lanes, released, step
from optax_expgd._solver.driver import Driver, Problem
from optax_expgd._solver.expbfgs_driver import ExpBFGSDriver
from optax_expgd._solver.optax_driver import OptaxDriver
from optax_expgd._solver.progress import check_progress
from optax_expgd._solver.result import Result, Status

_MAX_COUNT = 2**31 - 1
_MEMORY = 10
_ALLOWANCE = 2**28  # The most numbers that the default may hold beyond what `auto_expgd` would.
_OVERHEAD = 12  # How many of those, for each variable, are not history.


def minimize(
    fun: Callable[..., Any],
    x0: Any,
    args: Any = (),
    *,
    optimizer: optax.GradientTransformation | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int | jax.Array = 10_000,
    has_aux: bool = False,
    progress: bool = False,
    bounds: Any = None,
) -> Result:
    """Minimizes a smooth function in one compiled loop.

    For many starts or many datasets use `jax.vmap`: each lane keeps its own count and status.
    Every call sees `fun` as it is now, and compiles only if its code or shapes have changed.

    The `x`, `fun` and `aux` of the result have derivatives of any order with respect to `args`,
    to what `fun` closes over, and to the bounds. They are those of the exact minimum, whatever the
    start and the steps, and NaN after a failed run or where the Hessian is singular.

    Args:
        fun: A function `fun(x, *args)` with a real scalar value.
        x0: The start: an array or any pytree. Integers are taken as floats, and a list of numbers
            as one array. Other leaves, such as functions and PRNG keys, pass through. Or an
            earlier `Result`, to resume it with the same optimizer.
        args: Further arguments of `fun`; anything but a tuple is taken as one argument. Numbers
            and arrays are traced, while booleans, strings and other objects are static.
        optimizer: An Optax optimizer; its `update` is also given `value`, `grad` and `value_fn`.
            The default is `expbfgs`, with a shorter memory above 8.3 million variables; above 19
            million, it is `auto_expgd`.
        tol: Succeed once the (projected) gradient's 2-norm is at most this. By default the run
            goes on until the variables stop changing, and then tests each for a minimum, in a way
            that depends on no units.
        max_steps: The most steps to take in this call.
        has_aux: Whether `fun` returns a pair (value, aux).
        progress: Whether to show a tqdm bar.
        bounds: A tuple (lower, upper) or a `scipy.optimize.Bounds`. Each side is None, a number,
            or a pytree prefix of `x0`. `fun` is never evaluated outside this box.

    Returns:
        A `Result`. Check its `success`; its `message` says what to do otherwise.

    Examples:
        >>> import jax, jax.numpy as jnp
        >>> from optax_expgd import minimize
        >>> def rosenbrock(p, a):
        ...     return (a - p[0]) ** 2 + 100 * (p[1] - p[0] ** 2) ** 2
        >>> result = minimize(rosenbrock, [0, 0], args=(2.0,))
        >>> print(result.success, f"{result.x[0]:.2f} {result.x[1]:.2f}")
        True 2.00 4.00
        >>> many = jax.vmap(lambda a: minimize(rosenbrock, [0, 0], args=(a,)))(jnp.arange(3.0))
        >>> print(many.success)
        [ True  True  True]
    """
    earlier = x0 if isinstance(x0, Result) else None
    if earlier is not None and jnp.shape(earlier.nit) != ():
        raise ValueError("`x0` is a batch of results. Resume it under `jax.vmap`.")
    x, frame = start.split("x0", x0 if earlier is None else earlier.last_x)
    if earlier is not None:
        earlier = earlier._replace(x=start.split("x0", earlier.x)[0], last_x=None, aux=None)
    if tol is not None:
        tol = checks.non_negative("tol", tol)
    if not checks.is_traced(max_steps):
        max_steps = min(checks.count("max_steps", max_steps), _MAX_COUNT)
    elif jnp.shape(max_steps) != () or not jnp.issubdtype(jnp.result_type(max_steps), jnp.integer):
        raise TypeError(f"`max_steps` must be an integer, got {max_steps!r}.")
    driver, own_bounds = _driver(optimizer, x)
    if earlier is not None and isinstance(driver, ExpBFGSDriver) and released.is_former(earlier):
        x = earlier.x
    sides = [None if bounds is None else read_bounds.sides(bounds), own_bounds]
    boxes = [read_bounds.read(pair, x, "x0") for pair in sides if pair is not None]

    axes = mesh.varying_axes((earlier, boxes, tol, max_steps))
    if isinstance(driver, OptaxDriver):
        axes |= step.varying_axes(driver.optimizer.value, x)
    traced, x = objective.trace(fun, mesh.vary(x, axes), frame, args, has_aux)
    problem = Problem(traced, x, earlier, None, tol, max_steps)
    result = _solve(problem, boxes, driver, optimizer is None, check_progress(progress))
    return result._replace(x=frame.fill(result.x), last_x=frame.fill(result.last_x))


def _driver(optimizer: Any, x: chex.ArrayTree) -> tuple[Driver, tuple[Any, Any] | None]:
    """How to run `optimizer`, and the bounds that it was made with."""
    if optimizer is None:
        memory = min(_MEMORY, (_ALLOWANCE // max(blocks.real_size(x), 1) - _OVERHEAD) // 2)
        if memory > 0:
            return ExpBFGSDriver(memory), None
        optimizer = auto_expgd()
    checks.transformation("optimizer", optimizer)
    if isinstance(optimizer.update, ExpBFGS):
        return ExpBFGSDriver(optimizer.update.memory), optimizer.update.bounds
    return OptaxDriver(Static(optimizer)), None


@trees.mixing_dtypes
@functools.partial(jax.jit, static_argnames=("driver", "default", "progress"))
def _solve(
    problem: Problem, boxes: list[Box], driver: Driver, default: bool, progress: bool
) -> Result:
    limits = functools.reduce(Box.intersect, boxes) if boxes else None
    x0, tol = problem.x0 if limits is None else box.enter(limits, problem.x0), problem.tol
    tol = None if tol is None else tol.astype(trees.scalar_dtype(x0))
    problem = problem._replace(x0=x0, box=limits, tol=tol)
    found, status, nit = jax.lax.stop_gradient(
        lanes.solve(driver, jax.lax.stop_gradient(problem), progress)
    )
    state = found.opt_state
    if default and isinstance(driver, ExpBFGSDriver):
        state = released.default_state(state, found.x_norm)

    trust = derivatives.Trust(found.success | found.stationary, status == Status.MAX_STEPS)
    x = derivatives.solution(problem.objective, limits, found.x, trust)
    return Result(
        x=x,
        fun=derivatives.least_value(problem.objective, limits, x, found.value, trust),
        grad_norm=found.grad_norm,
        aux=problem.objective.aux(x),
        nit=nit,
        success=found.success,
        status=status,
        tol=found.tol,
        opt_state=state,
        last_x=found.last_x,
        start_scale=found.start_scale if problem.earlier is None else problem.earlier.start_scale,
    )
