"""Exponential growth and restarts for noisy losses."""

from optax_expgd._optimizers.minibatch.losses import Record, Window
from optax_expgd._optimizers.minibatch.rule import MinibatchExpGDState
from optax_expgd._optimizers.minibatch.transform import minibatch_expgd

__all__ = ["MinibatchExpGDState", "minibatch_expgd"]

# Released pickles look for these names here.
_Window, _Record = Window, Record
