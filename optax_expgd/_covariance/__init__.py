"""The errors of a solution. `covariance.py` has the `Covariance`, which the others feed."""
