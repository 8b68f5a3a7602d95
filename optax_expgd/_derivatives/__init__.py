"""Derivatives of a solution with respect to the data, the bounds and the constraints."""
