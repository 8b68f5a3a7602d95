"""`expbfgs` as a method of the loop."""
