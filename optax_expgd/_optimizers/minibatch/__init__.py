"""Exponential growth and restarts for noisy losses."""

from optax_expgd._optimizers.minibatch.rule import MinibatchExpGDState
from optax_expgd._optimizers.minibatch.transform import minibatch_expgd

__all__ = ["MinibatchExpGDState", "minibatch_expgd"]
