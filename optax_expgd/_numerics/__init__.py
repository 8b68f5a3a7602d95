"""Arithmetic, tracing and checks that know nothing of any method."""
