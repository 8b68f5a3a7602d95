"""`minimize` and `trajectory`: the loops that drive an optimizer."""
