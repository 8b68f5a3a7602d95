"""Vectors, boxes and Hessians. Nothing here knows of any method."""
