"""The one-call solver."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import jax.numpy as jnp
import optax

from optax_expgd._inputs import cache, checks, objective, read_bounds, start
from optax_expgd._jax import mesh
from optax_expgd._jax.jaxprs import Static
from optax_expgd._optimizers import introspection
from optax_expgd._optimizers.auto import auto_expgd
from optax_expgd._optimizers.expbfgs.nudge import Finding
from optax_expgd._optimizers.expbfgs.transform import ExpBFGS
from optax_expgd._solver import fit, message, released
from optax_expgd._solver.message import Status
from optax_expgd._solver.result import Result
from optax_expgd._solver.run import lanes, step
from optax_expgd._solver.run.driver import Driver, Problem
from optax_expgd._solver.run.expbfgs_driver import ExpBFGSDriver, default_memory
from optax_expgd._solver.run.optax_driver import OptaxDriver
from optax_expgd._solver.run.progress import check_progress
from optax_expgd._solver.solution import derivatives, unrolled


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
    start and the steps, and NaN after a failed run or where the Hessian is singular. A run of an
    optimizer other than `expbfgs` that `max_steps` cuts short has the derivative of its steps with
    respect to the optimizer's settings, and to the start unless data or bounds move too.

    Args:
        fun: A function `fun(x, *args)` with a real scalar value. If it has only a forward
            derivative, there may be up to 1,000 variables.
        x0: The start: an array or any pytree. Integers are taken as floats, and a list of numbers
            as one array. Other leaves, such as functions and PRNG keys, pass through. Or an
            earlier `Result`, to resume it with the same optimizer.
        args: Further arguments of `fun`; anything but a tuple is taken as one argument. Numbers
            and arrays are traced, while booleans, strings and other objects are static. A pandas
            Series or a list of numbers becomes an array if `fun` needs that.
        optimizer: An Optax optimizer; its `update` is also given `value`, `grad` and `value_fn`.
            The default is `expbfgs`, with a shorter memory above 8.3 million variables; above 19
            million, it is `auto_expgd`.
        tol: Succeed once the (projected) gradient's 2-norm is at most this. By default the run
            goes on until it has confirmed a minimum, in a way that depends on no units.
        max_steps: The most steps to take in this call.
        has_aux: Whether `fun` returns a pair (value, aux).
        progress: Whether to show a tqdm bar.
        bounds: A tuple (lower, upper) or a `scipy.optimize.Bounds`. Each side is None, a number,
            or a pytree prefix of `x0`. Or such pairs by name, as in `{"rate": (0, None)}`, nested
            as `x0` is. `fun` is never evaluated outside this box.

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
    earlier, point = x0 if isinstance(x0, Result) else None, fit.point("x0", x0)
    x, frame = start.split("x0", point if earlier is None else earlier.last_x)
    if earlier is not None:
        earlier = earlier._replace(x=start.split("x0", earlier.x)[0], last_x=None, aux=None)
    tol, max_steps = checks.stopping(tol, max_steps)
    driver, settings = _driver(optimizer, x)
    if earlier is not None and isinstance(driver, ExpBFGSDriver) and released.is_former(earlier):
        x = earlier.x
    limits = read_bounds.common(bounds, x, "x0", settings.boxes(x))
    axes = mesh.varying_axes((earlier, limits, tol, max_steps)) | settings.axes
    precise = optimizer is None or isinstance(driver, ExpBFGSDriver)
    traced, x = objective.trace(fun, mesh.vary(x, axes), frame, args, has_aux, precise)

    problem = Problem(traced, x, earlier, limits, tol, max_steps)
    label = "minimize" if check_progress(progress) else None
    solve = cache.partial(_solve, driver=driver, default=optimizer is None, label=label)
    examines = isinstance(driver, ExpBFGSDriver) or tol is None
    result, trust, suspect = cache.call(solve, problem, key=traced.rules(2, x) if examines else ())
    if not checks.is_traced(result, suspect) and suspect:
        message.warn(result._replace(x=frame.fill(result.x)), args, traced)
    x, value = derivatives.attach(traced, limits, result.x, result.fun, trust)
    result = result._replace(x=x, fun=value)
    if isinstance(driver, OptaxDriver) and not settings.expbfgs:
        result = unrolled.attach(driver, problem, result)
    aux = derivatives.aux(traced, result.x)
    return result._replace(x=frame.fill(result.x), aux=aux, last_x=frame.fill(result.last_x))


def _driver(optimizer: Any, x: chex.ArrayTree) -> tuple[Driver, step.Settings]:
    if optimizer is None:
        if (memory := default_memory(x)) > 0:
            return ExpBFGSDriver(memory), step.Settings([], False, frozenset())
        optimizer = auto_expgd()
    checks.transformation("optimizer", optimizer)
    settings = step.inspect(optimizer, x)
    if isinstance(optimizer.update, ExpBFGS):
        return ExpBFGSDriver(optimizer.update.memory), settings
    return OptaxDriver(Static(optimizer), not settings.traced), settings


def _solve(
    problem: Problem, driver: Driver, default: bool, label: str | None
) -> tuple[Result, derivatives.Trust, jax.Array]:
    """The result, and whether there may be cause for a warning."""
    problem = jax.lax.stop_gradient(problem).entered()
    found, status, nit = jax.lax.stop_gradient(lanes.solve(driver, problem, label))
    state = found.opt_state
    if default and isinstance(driver, ExpBFGSDriver):
        state = released.default_state(state, found.x_norm)
    result = Result(
        x=found.x,
        fun=found.value,
        grad_norm=found.grad_norm,
        aux=None,
        nit=nit,
        success=found.success,
        status=status,
        tol=found.tol,
        opt_state=state,
        last_x=found.last_x,
        start_scale=found.start_scale if problem.earlier is None else problem.earlier.start_scale,
    )
    idle = jnp.array([~jnp.all(block) for block in introspection.effective(state)], bool).any()
    idle &= introspection.finding(state) == Finding.MINIMUM
    trust = derivatives.Trust(found.success | found.stationary, status == Status.MAX_STEPS)
    return result, trust, message.is_suspect(found, idle)
