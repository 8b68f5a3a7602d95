"""The loop that runs any method, in Python or as one program, and its lanes under `vmap`."""
