"""The one-call solver."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import chex
import jax
import optax

from optax_expgd._inputs import cache, checks, objective, read_bounds, read_constraints, start
from optax_expgd._jax import mesh
from optax_expgd._jax.arrays import xp
from optax_expgd._jax.jaxprs import Static
from optax_expgd._jax.types import Tree
from optax_expgd._loop import forms
from optax_expgd._loop.forms import Form
from optax_expgd._loop.method import Outcome, Relay
from optax_expgd._loop.problem import Problem
from optax_expgd._loop.progress import check_progress
from optax_expgd._methods import relays
from optax_expgd._methods.endings import OptimizerEnding
from optax_expgd._methods.optimizer import step
from optax_expgd._methods.optimizer.method import AnyOptimizer, Earlier
from optax_expgd._methods.probing import LongProbe
from optax_expgd._methods.quasi_newton.method import QuasiNewton, default_memory
from optax_expgd._numerics import trees
from optax_expgd._numerics.blocks import Layout
from optax_expgd._optimizers.auto import auto_expgd
from optax_expgd._optimizers.expbfgs import saved
from optax_expgd._optimizers.expbfgs.transform import ExpBFGS
from optax_expgd._results import codes, fit, message
from optax_expgd._results.constrained import ConstrainedResult, is_constrained
from optax_expgd._results.result import Result
from optax_expgd._solver import doubts, posing, second_run, unrolled
from optax_expgd._solver.doubts import Grounds
from optax_expgd._solver.posing import Support
from optax_expgd._solver.second_run import Answer
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign


@trees.allowing_underflow
def minimize(
    fun: Callable[..., Tree],
    x0: Tree,
    args: Tree = (),
    *,
    optimizer: optax.GradientTransformation | None = None,
    tol: chex.Numeric | None = None,
    max_steps: int | jax.Array = doubts.MAX_STEPS,
    has_aux: bool = False,
    progress: bool = False,
    bounds: Tree = None,
    constraints: object = (),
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
    constraints = read_constraints.reusable(constraints)
    options = _Choices(optimizer, tol, max_steps, has_aux, progress, bounds, constraints)
    attempt = functools.partial(_attempt, fun, args, options)
    return second_run.settle(attempt, x0, (args, bounds, tol, max_steps))


class _Choices(NamedTuple):
    optimizer: optax.GradientTransformation | None
    tol: chex.Numeric | None
    max_steps: int | jax.Array
    has_aux: bool
    progress: bool
    bounds: Tree
    constraints: object


def _attempt(fun: Callable[..., Tree], args: Tree, options: _Choices, x0: Tree) -> Answer[Result]:
    optimizer, tol, max_steps, has_aux, progress, bounds, constraints = options
    earlier, point = x0 if isinstance(x0, Result) else None, fit.point("x0", x0)
    if (given := read_constraints.read(constraints, point)) and optimizer is not None:
        raise ValueError(
            "`optimizer` cannot be chosen with `constraints`, which have their own method."
        )
    taken = 0 if earlier is None or is_constrained(earlier) and not given else earlier.nit
    # Only a run without constraints has a state to go on with, and only in its own precision.
    resumed = (
        None if given or is_constrained(earlier) or second_run.was_widened(earlier) else earlier
    )
    x, frame = start.split("x0", point if resumed is None else resumed.last_x)
    tol, max_steps = checks.stopping(tol, max_steps)
    default = optimizer is None
    memory, optimizer, settings = _method(optimizer, x)
    state = None if resumed is None else _earlier(resumed)
    if state is not None and optimizer is None and saved.is_former_default(state.opt_state):
        x = state.x
    posed = posing.pose(
        lambda x: objective.trace(fun, x, frame, args, has_aux, default or optimizer is None),
        x,
        frame,
        read_bounds.common(bounds, x, "x0", settings.boxes(x)),
        given,
        mesh.varying_axes((state, taken, tol, max_steps)) | settings.axes,
    )
    problem = posed.problem._replace(tol=tol, max_steps=max_steps, taken=taken)
    traced, label = problem.objective, "minimize" if check_progress(progress) else None

    key = traced.rules(2, problem.x0) if optimizer is None or tol is None else ()
    if given:
        if is_constrained(earlier):
            resumption = codes.resumption(earlier.finding, trees.scalar_dtype(x))
            problem = problem._replace(resumption=resumption)
        solve = cache.partial(_with_constraints, only_sqp=posed.only_sqp, label=label)
        result, support, idle, grounds = forms.run(solve, traced, problem, key=key)
    elif optimizer is None:
        solve = cache.partial(_by_expbfgs, memory=memory, default=default, label=label)
        result, support, idle, grounds = forms.run(solve, traced, problem, state, key=key)
    else:
        method = AnyOptimizer(Static(optimizer), not settings.traced)
        solve = cache.partial(_by_optimizer, method=method, label=label)
        result, support, idle, grounds = forms.compiled(solve, problem, state, key=key)

    x, value, multipliers = posing.with_derivatives(posed, result.x, result.fun, support)
    result = result._replace(x=x, fun=value, **multipliers)
    if optimizer is not None and not settings.expbfgs:
        result = unrolled.attach(method, problem, state, result)
    aux = forms.aux(traced, result.x)
    result = result._replace(x=frame.fill(result.x), aux=aux, last_x=frame.fill(result.last_x))
    ending = result.success, result.fun, result.grad_norm, idle

    def warn() -> None:
        if not checks.is_traced(ending) and message.is_suspect(*ending):
            message.warn(result.success, result.message, args, traced)

    # Other optimizers fail for reasons of their own.
    return Answer(result, doubts.of(result, traced, grounds) if optimizer is None else None, warn)


def _earlier(result: Result) -> Earlier:
    x = start.split("x0", result.x)[0]
    return Earlier(x, result.fun, result.success, result.opt_state, result.start_scale)


def _method(
    optimizer: optax.GradientTransformation | None, x: Tree
) -> tuple[int, optax.GradientTransformation | None, step.Settings]:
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


# Each of these also returns whether it has found a minimum in which some variable has had no part.
_Found = tuple[Result, Support, jax.Array, Grounds]


def _by_expbfgs(
    form: Form,
    problem: Problem,
    earlier: Earlier | None,
    memory: int,
    default: bool,
    label: str | None,
) -> _Found:
    state = None if earlier is None else saved.as_expbfgs(earlier.opt_state)
    layout = Layout.of(problem.x0, state and state.scale)
    state = state and state._replace(anchor=layout.pack(state.anchor))
    problem = problem.in_blocks(layout)
    method = QuasiNewton.of(problem.function, memory, default)
    relay: Relay[OptimizerEnding] = Relay(method, (), LongProbe())
    outcome = form.solve(relay, problem, state, label)
    x, end = layout.unpack(outcome.x), outcome.end
    start_scale = end.start_scale if earlier is None else earlier.start_scale
    end = end._replace(
        opt_state=end.opt_state._replace(anchor=x), last_x=x, start_scale=start_scale
    )
    return _result(form, problem, outcome._replace(x=x), end)


def _by_optimizer(
    form: Form, problem: Problem, earlier: Earlier | None, method: AnyOptimizer, label: str | None
) -> _Found:
    outcome: Outcome[OptimizerEnding] = form.solve(
        Relay(method, (), LongProbe()), problem, earlier, label
    )
    return _result(form, problem, outcome, outcome.end)


def _with_constraints(form: Form, problem: Problem, only_sqp: bool, label: str | None) -> _Found:
    problem = problem.flat()
    relay = relays.for_constrained_function(problem.function, only_sqp)
    outcome = form.solve(relay, problem, label=label)
    x, (trail, _, diverging, rows) = problem.function.layout.unpack(outcome.x), outcome.end
    assert rows is not None
    verdict, norm = outcome.verdict(), outcome.grad_norm
    end = OptimizerEnding(
        opt_state=None,
        last_x=x,
        tol=problem.tol_at(verdict.success, norm),
        start_scale=xp.zeros_like(norm),
        idle=xp.zeros_like(verdict.success),
        decrease=trail.first_value - outcome.value,
        noise=trail.noise,
    )
    plain, _, idle, grounds = _result(form, problem, outcome._replace(x=x), end)
    finding = codes.with_resumption(verdict.finding, verdict.stop, trail.resumption)
    worst = codes.with_diverging(rows.worst, diverging)
    result = ConstrainedResult._make((*plain, None, rows.violation, worst, finding))
    return result, Support.of(outcome, rows), idle, grounds


def _result(form: Form, problem: Problem, outcome: Outcome, end: OptimizerEnding) -> _Found:
    verdict = outcome.verdict()
    result = Result(
        x=outcome.x,
        fun=outcome.value,
        grad_norm=outcome.grad_norm,
        aux=None,
        nit=xp.int32(form.get(problem.taken) + outcome.steps),
        success=verdict.success,
        status=verdict.status,
        tol=end.tol,
        opt_state=end.opt_state,
        last_x=end.last_x,
        start_scale=end.start_scale,
    )
    grounds = Grounds(end.decrease, findings.has(outcome.signs, Sign.SOFT))
    return result, Support.of(outcome, None), end.idle, grounds
