"""What is known of a point: its errors and its derivatives, and how they are reported."""
