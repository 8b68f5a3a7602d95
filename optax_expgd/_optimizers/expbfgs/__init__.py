"""`expbfgs`: the transformation, its rule, its test for a minimum and its inverse Hessians."""
