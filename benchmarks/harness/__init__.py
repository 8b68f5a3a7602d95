"""What the scripts share: running the methods, checking their answers, timing and reporting."""
