"""All that depends on a version of JAX, a backend or a mesh."""
