"""From a user's input to a `Problem`, and from its `Outcome` to what every result has."""

import dataclasses
from collections.abc import Callable
from typing import NamedTuple

import jax

from optax_expgd._covariance.reasons import NO_DERIVATIVE
from optax_expgd._derivatives import implicit, undefined
from optax_expgd._derivatives.optimality import ActiveSet, Solved, Trust
from optax_expgd._inputs import read_bounds, read_constraints
from optax_expgd._inputs.objective import Objective
from optax_expgd._inputs.read_constraints import Constraint, Constraints
from optax_expgd._inputs.start import Frame
from optax_expgd._jax import mesh
from optax_expgd._jax.types import MeshAxes, Tree
from optax_expgd._loop.method import Outcome
from optax_expgd._loop.problem import Problem
from optax_expgd._methods.endings import Rows
from optax_expgd._numerics import trees
from optax_expgd._numerics.box import Box
from optax_expgd._results.fit import Fit, Uncertainty
from optax_expgd._verification import findings
from optax_expgd._verification.findings import Sign


class Posed(NamedTuple):
    problem: Problem
    constraints: Constraints | None

    @property
    def only_sqp(self) -> bool:
        """Whether a run could not stay strictly inside the constraints, or has no other aim."""
        if self.constraints is None:
            return False
        return self.constraints.has_equality or self.problem.objective.is_constant(self.problem.x0)


def pose(
    trace: Callable[[Tree], tuple[Objective, Tree]],
    x: Tree,
    frame: Frame,
    box: Box | None,
    constraints: list[Constraint],
    axes: MeshAxes,
) -> Posed:
    """Traces the function and the constraints. Other inputs vary along these `axes` of a mesh."""
    axes |= mesh.varying_axes(box) | read_constraints.varying_axes(constraints, x, frame)
    objective, x = trace(mesh.vary(x, axes))
    if not constraints:
        return Posed(Problem(objective, x, box), None)
    traced = read_constraints.trace(constraints, x, frame)
    objective = dataclasses.replace(objective, constraints=traced.function)
    box = box or read_bounds.common((None, None), x, "x0")  # The bounds are rows like any other.
    return Posed(Problem(objective, x, box, traced.limits), traced)


class Support(NamedTuple):
    """What the derivatives of a result need to know of the run."""

    trust: Trust
    active: ActiveSet | None
    solved: jax.Array  # Whether there are multipliers to report.

    @classmethod
    def of(cls, outcome: Outcome, rows: Rows | None) -> "Support":
        trust = Trust.of(outcome.verdict())
        smooth = trust.cut_short | ~findings.has(outcome.signs, Sign.CORNER)
        solved = trust.has_derivative & ~trust.cut_short
        if rows is None:
            return cls(trust._replace(has_derivative=trust.has_derivative & smooth), None, solved)
        trusted = solved & smooth | trust.cut_short & rows.known
        return cls(trust._replace(has_derivative=trusted), rows.active, solved)


@trees.mixing_dtypes
def with_derivatives(
    posed: Posed, x: Tree, value: jax.Array, support: Support
) -> tuple[Tree, jax.Array, dict[str, Tree]]:
    """The solution, its value, and the field for any multipliers."""
    problem = posed.problem
    solved = Solved(
        problem.objective, problem.box, problem.limits, x, support.trust, support.active
    )
    x, multipliers, value = implicit.attach(solved, value)
    if posed.constraints is None or multipliers is None:
        return x, value, {}
    return x, value, {"multipliers": posed.constraints.unpack(multipliers, support.solved)}


def without_derivatives(found: Fit | Uncertainty, inputs: Tree) -> dict[str, Tree]:
    """The fields that hold the errors. Their derivative with respect to `inputs` is NaN."""
    names = [name for name in ("stderr", "covariance", "root") if name in found._fields]
    return undefined.attach(NO_DERIVATIVE, {name: getattr(found, name) for name in names}, inputs)
