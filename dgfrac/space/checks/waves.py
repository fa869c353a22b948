"""What orders above 1 ask of the terms in space.

With an order α above 1, a mode grows if its eigenvalue lies further than (1 − α/2)π from the
positive axis. SIPG's eigenvalues are real. Those of NIPG and IIPG need not be, and the finer the
mesh, the faster such a mode grows.
"""

from dgfrac.errors import InputError
from dgfrac.space.methods import SIPG
from dgfrac.space.weak_form import WeakForm


def require_stable_for_waves(weak: WeakForm) -> None:
    """Refuse a method or an equation that is unstable at the problem's order."""
    order, method = weak.problem.highest_order, weak.method
    if order <= 1:
        return
    if weak.diffuses and method.adjoint_sign != SIPG.adjoint_sign:
        raise InputError(
            f"{type(method).__name__} is not stable for orders above 1, such as {order:g}: its "
            f"eigenvalues can be complex, and such modes grow. Use SIPG({method.degree}), or leave "
            "the method in space to its default.",
            subject="space",
        )
    if weak.advects and not weak.diffuses:
        raise InputError(
            f"With the order {order:g}, a flow without diffusion has no stable solution: the "
            "shorter a wave, the faster it grows. Give a diffusion, or an order of at most 1.",
            subject="advection" if "advection" in weak.coefficients else "velocity",
        )
