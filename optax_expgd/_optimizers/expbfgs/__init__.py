"""`expbfgs`: its descent, its verification, its inverse Hessians and its saved state."""
