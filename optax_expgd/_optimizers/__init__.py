"""The Optax transformations, one method a file."""
