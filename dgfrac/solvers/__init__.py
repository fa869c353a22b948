"""Solvers for the equations of one step. They know nothing of fractional derivatives."""
