"""`expbfgs`: its descent, its nudge, its inverse Hessians and its saved state."""
