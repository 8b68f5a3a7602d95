"""What a user reports of a solution: errors, derived errors and intervals."""
