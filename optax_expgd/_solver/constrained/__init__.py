"""Equalities and inequalities. A call without them runs none of this."""
