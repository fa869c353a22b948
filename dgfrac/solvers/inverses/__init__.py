"""Exact and approximate inverses of the stage operator, and the choice among them."""
