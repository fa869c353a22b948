"""Tools for checking a solver: error norms, manufactured solutions and convergence studies."""

from dgfrac.verification.interpolation import lobatto_interpolant
from dgfrac.verification.manufactured import manufacture
from dgfrac.verification.norms import error_history, errors

__all__ = ["error_history", "errors", "lobatto_interpolant", "manufacture"]
