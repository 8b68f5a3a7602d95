"""Gradient descent with exponentially growing steps and restarts, for Optax."""

from optax_expgd._expgd import ExpGDState, expgd, scale_by_expgd, with_expgd

__all__ = ["ExpGDState", "expgd", "scale_by_expgd", "with_expgd"]
