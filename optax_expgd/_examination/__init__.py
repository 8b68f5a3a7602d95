"""Measurements of a point, for the table of findings. `local_model.py` explains them."""
