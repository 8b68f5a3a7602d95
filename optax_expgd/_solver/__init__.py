"""The public solvers. Each checks its input, chooses a method, and builds the result."""
