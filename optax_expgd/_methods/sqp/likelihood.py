"""The examination of any point of a likelihood with constraints, for `uncertainty`."""

import jax

from optax_expgd._covariance.inverse import Inverse
from optax_expgd._examination import of_constraints
from optax_expgd._examination.of_function import FunctionModel
from optax_expgd._examination.probe.floor import Constrained
from optax_expgd._jax.arrays import xp
from optax_expgd._loop.forms import Form
from optax_expgd._loop.problem import Problem
from optax_expgd._methods.sqp import acceptance, measurements, method, multipliers, planning, point
from optax_expgd._methods.sqp.descent import SQPDescent
from optax_expgd._numerics.blocks import times
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign
from optax_expgd._verification.thresholds import half_digits


def _stand_at(form: Form, problem: Problem) -> SQPDescent:
    """The point may come from anywhere, so a step from it finds the active rows and multipliers."""
    (x,), evaluate = problem.x0, form.bind(point.evaluate, problem.function)
    d = method.first_descent(problem, x, problem.function.precision, is_fit=False)
    d = planning.plan(acceptance.observe(d, form.get(evaluate(d.query))))[0]
    d = d._replace(step=d.step._replace(x=x))
    return d._replace(point=form.get(evaluate(d.query)), last=d.step)


def examine(
    form: Form, problem: Problem
) -> tuple[FunctionModel, jax.Array, Inverse, jax.Array, Constrained]:
    """The model, its signs and its inverse; the gradient of the Lagrangian; and the active set."""
    d = _stand_at(form, problem)
    at, t = d.point, multipliers.tangent(d)
    m = measurements.of_lagrangian(problem.function, d, t, None, None)
    # Another solver may have left half the digits of a constraint.
    allowed = half_digits(d.eps) * times(xp.abs(at.jacobian), d.scales.size)
    feasible = xp.all(d.violations <= allowed) & d.limits.is_valid() & ~d.last.restoring
    signs = m.signs() | findings.gather(
        (~at.is_finite, Sign.UNEXAMINED),
        (~feasible, Sign.OUTSIDE),
        (m.decrement + measurements.slack(d, t) > m.negligible, Sign.SLOPE),
    )
    assert problem.limits is not None
    rows = Constrained.of(
        problem.limits, t.lagrangian.weights.multipliers, t.strong, d.is_at_upper(t.multipliers)
    )
    return m, signs, of_constraints.inverse(m, t.directions, d.eps), t.lagrangian.grad, rows
