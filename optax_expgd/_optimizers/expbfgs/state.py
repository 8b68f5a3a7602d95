"""The state of `expbfgs`, as users hold and save it."""

from typing import TYPE_CHECKING, NamedTuple

import jax

from optax_expgd._jax.types import Tree
from optax_expgd._numerics.blocks import Blocks
from optax_expgd._optimizers.expbfgs.dense import Dense
from optax_expgd._optimizers.expbfgs.limited import Limited

if TYPE_CHECKING:
    from optax_expgd._optimizers.expbfgs.saved import Control


class ExpBFGSState(NamedTuple):
    """State of `expbfgs`. The first five fields are public, and the others are not.

    Attributes:
        anchor: The last accepted point, shaped like the parameters, which may be at a trial.
        anchor_value: The value there; the largest float until one was finite.
        anchor_norm: The 2-norm of the (projected) gradient there.
        solved: Whether the anchor counts as a minimum: a perturbation has led to nothing lower, and
            has changed the gradient by far more than its size. A plateau can pass this.
            `minimize` examines the curvature instead.
        finished: Whether the run has ended, solved or not. The parameters then stay at the anchor.
    """

    anchor: Tree
    anchor_value: jax.Array
    anchor_norm: jax.Array
    solved: jax.Array
    finished: jax.Array
    anchor_grad: Blocks
    scale: Blocks
    mattered: Blocks
    distance: Blocks
    inverse: Dense | Limited
    control: "Control"
