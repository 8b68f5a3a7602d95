"""What both solvers do to make sure of a point at which a descent has terminated."""
