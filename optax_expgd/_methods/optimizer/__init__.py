"""Any Optax optimizer as a method of the loop."""
