"""What `minimize` returns."""

from collections.abc import Sequence
from typing import NamedTuple

import chex
import jax
import numpy as np
import optax
from jax.typing import ArrayLike

from optax_expgd._inputs import checks
from optax_expgd._jax.types import Tree
from optax_expgd._optimizers import introspection
from optax_expgd._results import message
from optax_expgd._results.message import Messages
from optax_expgd._results.report import batch, display, tables
from optax_expgd._verification.findings import Finding
from optax_expgd._verification.status import Status


@display.printable("status")
class Result(NamedTuple):
    """The outcome of `minimize`: a pytree, so every field gains an axis under `vmap`.

    It prints as its `summary()`.

    Attributes:
        x: The solution; short of success, the lowest finite iterate that was kept.
        fun: The value at `x`.
        grad_norm: The gradient's 2-norm at `x`, without the entries that a bound holds.
        aux: The auxiliary output at `x`; None without `has_aux`.
        nit: Steps taken, with rejected steps and those of the runs that this one resumed.
        success: Whether `x` is a solution. Then `grad_norm` is at most `tol`.
        status: A `Status`, as an integer.
        tol: The tolerance that applied at `x`. `expbfgs` needs none, so unless one was passed
            this is the norm reached on success, and 0 otherwise.
        opt_state: The optimizer's state at `last_x`.
        last_x: The last iterate that was kept, where a resumed run goes on.
        start_scale: |g₀|·max(1, |x₀|) at the first start, for the default `tol` of optimizers
            other than `expbfgs`.
    """

    x: chex.ArrayTree
    fun: jax.Array
    grad_norm: jax.Array
    aux: Tree
    nit: jax.Array
    success: jax.Array
    status: jax.Array
    tol: jax.Array
    opt_state: optax.OptState
    last_x: chex.ArrayTree
    start_scale: jax.Array

    @property
    def message(self) -> Messages:
        """The status as a sentence that says what to do; nested lists of them after `vmap`."""
        marks = self._blamed(), introspection.effective(self.opt_state)
        ending = self.status, self._finding(), self.x, self.fun, self.grad_norm
        return message.describe(message.Account(*ending, *marks))

    def _blamed(self) -> Sequence[ArrayLike]:
        return introspection.blamed(self.opt_state)

    def _finding(self) -> jax.Array:
        xp = checks.module_for(self)
        finding = xp.asarray(introspection.finding(self.opt_state))
        # Other optimizers have no room for a finding. Within `tol`, only a saddle is no success.
        level = xp.asarray(self.grad_norm) <= xp.asarray(self.tol)
        saddle = (finding == Finding.UNTESTED) & (xp.asarray(self.status) == Status.STALLED) & level
        return xp.where(saddle, Finding.SADDLE, finding)

    def summary(self) -> str:
        """The message, the value and the variables; or a digest of a batch."""
        return display.text(self._report())

    def _report(self) -> display.Report:
        if np.shape(self.nit):
            return [
                batch.statuses(self.status, "runs"),
                batch.lowest(self, self.fun, "value"),
                batch.spread(self.x, np.asarray(self.success)),
            ]
        return [
            f"{self.message}\nValue {tables.digits(np.asarray(self.fun), np.nan)} after {self.nit} "
            f"steps, with a gradient norm of {float(self.grad_norm):.2g}.",
            tables.values(self.x),
        ]
