"""The one-call solver."""

from collections.abc import Callable
from typing import Any

import chex
import jax
import optax

from optax_expgd import _formats
from optax_expgd._inputs import cache, checks, objective, read_bounds, start
from optax_expgd._jax import mesh
from optax_expgd._jax.jaxprs import Static
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._optimizers.auto import auto_expgd
from optax_expgd._optimizers.expbfgs.transform import ExpBFGS
from optax_expgd._solver import fit, message
from optax_expgd._solver.constrained import read as read_constraints
from optax_expgd._solver.constrained import solve as constrained
from optax_expgd._solver.constrained.results import is_constrained
from optax_expgd._solver.result import Result
from optax_expgd._solver.run import forms, step
from optax_expgd._solver.run.driver import Outcome, Problem
from optax_expgd._solver.run.expbfgs_driver import ExpBFGSDriver, default_memory
from optax_expgd._solver.run.optax_driver import OptaxDriver
from optax_expgd._solver.run.progress import check_progress
from optax_expgd._solver.solution import derivatives, unrolled


@trees.allowing_underflow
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
    constraints: Any = (),
) -> Result:
    """Minimizes a smooth function.

    For many starts or many datasets use `jax.vmap`: each lane keeps its own count and status.
    Every call sees `fun` as it is now, and compiles it only if its code or shapes have changed.
    Outside a trace the default method steps in Python, so put many calls under `jax.jit`.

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
        constraints: SciPy's `LinearConstraint`, `NonlinearConstraint` or dict, or a list of them.
            Their functions take `x` as `fun` does, and JAX differentiates them. The method is
            then sequential quadratic programming, for up to 1,000 variables and 2,000
            constraints, and the result also has `multipliers` and `violation`.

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
    if given := read_constraints.read(constraints, point):
        if optimizer is not None:
            raise ValueError(
                "`optimizer` cannot be chosen with `constraints`, which have their own method."
            )
        return _with_constraints(
            fun, point, args, given, bounds, tol, max_steps, earlier, has_aux, progress
        )
    earlier = None if is_constrained(earlier) else earlier
    x, frame = start.split("x0", point if earlier is None else earlier.last_x)
    if earlier is not None:
        earlier = earlier._replace(x=start.split("x0", earlier.x)[0], last_x=None, aux=None)
    tol, max_steps = checks.stopping(tol, max_steps)
    default = optimizer is None
    memory, optimizer, settings = _method(optimizer, x)
    if earlier is not None and optimizer is None and _formats.is_former_default(earlier.opt_state):
        x = earlier.x
    limits = read_bounds.common(bounds, x, "x0", settings.boxes(x))
    axes = mesh.varying_axes((earlier, limits, tol, max_steps)) | settings.axes
    precise = default or optimizer is None
    traced, x = objective.trace(fun, mesh.vary(x, axes), frame, args, has_aux, precise)

    problem = Problem(
        traced, x, earlier, limits, tol, max_steps, taken=earlier.nit if earlier else 0
    )
    label = "minimize" if check_progress(progress) else None
    key = traced.rules(2, x) if optimizer is None or tol is None else ()
    if optimizer is None:
        solve = cache.partial(_by_expbfgs, memory=memory, default=default, label=label)
        result, trust, idle = forms.run(solve, traced, problem, key=key)
    else:
        driver = OptaxDriver(Static(optimizer), not settings.traced)
        solve = cache.partial(_by_optax, driver=driver, label=label)
        result, trust, idle = forms.compiled(solve, problem, key=key)
    ending = result.success, result.fun, result.grad_norm, idle
    if not checks.is_traced(ending) and message.is_suspect(*ending):
        message.warn(result._replace(x=frame.fill(result.x)), args, traced)
    x, value = derivatives.attach(traced, limits, result.x, result.fun, trust)
    result = result._replace(x=x, fun=value)
    if optimizer is not None and not settings.expbfgs:
        result = unrolled.attach(driver, problem, result)
    aux = forms.aux(traced, result.x)
    return result._replace(x=frame.fill(result.x), aux=aux, last_x=frame.fill(result.last_x))


def _with_constraints(
    fun: Callable[..., Any],
    x0: Any,
    args: Any,
    given: Any,
    bounds: Any,
    tol: Any,
    max_steps: Any,
    earlier: Any,
    has_aux: bool,
    progress: bool,
) -> Result:
    x, frame = start.split("x0", x0)
    tol, max_steps = checks.stopping(tol, max_steps)
    limits = read_bounds.common(bounds, x, "x0")
    axes = read_constraints.varying_axes(given, x, frame)
    taken = 0 if earlier is None else earlier.nit
    codes = earlier.finding if is_constrained(earlier) else None
    axes |= mesh.varying_axes((taken, limits, tol, max_steps))
    traced, x = objective.trace(fun, mesh.vary(x, axes), frame, args, has_aux, precise=True)
    problem = Problem(traced, x, None, limits, tol, max_steps, taken=taken, resumption=codes)
    label = "minimize" if check_progress(progress) else None
    result = constrained.minimize(problem, read_constraints.trace(given, x, frame), label)
    aux = forms.aux(traced, result.x)
    result = result._replace(x=frame.fill(result.x), aux=aux, last_x=frame.fill(result.last_x))
    ending = result.success, result.fun, result.grad_norm, False
    if not checks.is_traced(ending) and message.is_suspect(*ending):
        message.warn(result, args, traced)
    return result


def _method(optimizer: Any, x: chex.ArrayTree) -> tuple[int, Any, step.Settings]:
    """The memory of a plain `expbfgs`, or else the optimizer; and what that holds."""
    if optimizer is None:
        if (memory := default_memory(x)) > 0:
            return memory, None, step.Settings([], False, frozenset())
        optimizer = auto_expgd()
    checks.transformation("optimizer", optimizer)
    settings = step.inspect(optimizer, x)
    if isinstance(optimizer.update, ExpBFGS):
        return optimizer.update.memory, None, settings
    return 0, optimizer, settings


def _by_expbfgs(
    form: forms.Form, problem: Problem, memory: int, default: bool, label: str | None
) -> Any:
    saved = problem.earlier and _formats.as_expbfgs(problem.earlier.opt_state)
    layout = Layout.of(problem.x0, saved and saved.scale)
    saved = saved and saved._replace(anchor=layout.pack(saved.anchor))
    driver = ExpBFGSDriver(layout.anonymous(), problem.objective.dtype, memory, default)
    found = form.solve(driver, problem._replace(earlier=saved).in_blocks(layout), label)
    x = layout.unpack(found.x)
    state = found.opt_state._replace(anchor=x)
    return _result(form, problem, found._replace(x=x, last_x=x, opt_state=state))


def _by_optax(form: forms.Form, problem: Problem, driver: OptaxDriver, label: str | None) -> Any:
    return _result(form, problem, form.solve(driver, problem, label))


def _result(
    form: forms.Form, problem: Problem, found: Outcome
) -> tuple[Result, derivatives.Trust, jax.Array]:
    """Also returns whether it is a minimum in which some variable has had no part."""
    result = Result(
        x=found.x,
        fun=found.value,
        grad_norm=found.grad_norm,
        aux=None,
        nit=found.nit,
        success=found.verdict.success,
        status=found.verdict.status,
        tol=found.tol,
        opt_state=found.opt_state,
        last_x=found.last_x,
        start_scale=found.start_scale if problem.earlier is None else problem.earlier.start_scale,
    )
    return result, derivatives.Trust.of(form.get(found.verdict)), found.idle
