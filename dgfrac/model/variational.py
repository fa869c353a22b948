"""A weak form with memory that the user states in UFL."""

from collections.abc import Callable, Iterable
from dataclasses import KW_ONLY, dataclass
from typing import Any

from dgfrac.errors import InputError
from dgfrac.model.memory_form import MemoryForm


@dataclass(frozen=True, eq=False)
class Variational:
    """Find u with F(t, u; v) = Σⱼ Dⱼ(Sⱼ(t, u; v)) + R(t, u; v) = 0 for all test functions v.

    Calling a derivative on a form, as in `Caputo(0.5)(u * v * dx)`, gives a term Dⱼ(Sⱼ). The
    derivative acts on all that is inside. Any of the forms may be nonlinear, and an unknown that
    no Sⱼ holds is algebraic, like a pressure.

    Args:
        F: Such terms, plus any UFL form in the same test function.
        u: The unknown, a `fem.Function` in a scalar, vector or mixed space. It holds the initial
            data, and is left as it was.
        time: The `fem.Constant` that stands for t in F, if there is one.
        bcs: DOLFINx's Dirichlet conditions.
        update: A function that sets the constants and functions in F and `bcs` to their values
            at the time t that it is given. It is called before they are read, with times in any
            order, so it must depend on t alone.
        initial_rate: u′(0), as a `fem.Function` in u's space, for orders above 1. By default the
            run starts from rest.

    Example:
        >>> import dgfrac, numpy, ufl
        >>> from dolfinx import fem
        >>> mesh = dgfrac.interval(0, 1, 4).mesh
        >>> space = fem.functionspace(mesh, ("Lagrange", 1))
        >>> u, v, D = fem.Function(space), ufl.TestFunction(space), dgfrac.Caputo(0.5)
        >>> F = D(u * v * ufl.dx) + (ufl.inner(ufl.grad(u), ufl.grad(v)) - v) * ufl.dx
        >>> solution = dgfrac.solve(dgfrac.Variational(F, u), mesh, dgfrac.Adaptive(1, 1e-6))
        >>> print(numpy.round(solution.total(), 4))  # 1/Γ(3/2)
        [1.1284]
    """

    F: MemoryForm
    u: Any
    _: KW_ONLY
    time: Any = None
    bcs: Iterable[Any] = ()
    update: Callable[[float], Any] | None = None
    initial_rate: Any = None

    def __post_init__(self) -> None:
        if not isinstance(self.F, MemoryForm):
            raise InputError(
                "F has no time derivative. Put its stored amount inside one, as in "
                "F = D(u * v * dx) + …, with D = dgfrac.Caputo(0.5).",
                subject="F",
            )
        if self.update is not None and not callable(self.update):
            raise InputError(
                f"update must be a function of t, not {self.update!r}.", subject="update"
            )
        if isinstance(self.bcs, Iterable):
            bcs = tuple(self.bcs)
        else:
            bcs = () if self.bcs is None else (self.bcs,)
        object.__setattr__(self, "bcs", bcs)
