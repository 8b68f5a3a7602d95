"""How a fit holds its Jacobian. `interface.py` says what a `Linearization` must give."""
