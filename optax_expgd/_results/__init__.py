"""What the solvers return, and its messages."""
