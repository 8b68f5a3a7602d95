"""What users pass: the function, the start, bounds and options."""
