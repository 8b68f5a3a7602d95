"""`expbfgs`: its descent, its test for a minimum, its inverse Hessians and its saved state."""
