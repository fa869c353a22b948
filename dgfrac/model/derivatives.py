"""Time derivatives: Caputo terms, their positive sums, and distributed orders."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass, field
from numbers import Real
from typing import Any, NamedTuple

import numpy as np

from dgfrac.errors import InputError, finite_number, positive_number
from dgfrac.model.memory_form import MemoryForm, require_form


class Term(NamedTuple):
    """The kernel weight · exp(−tempering·t) t^(−order) / Γ(1 − order)."""

    weight: float
    order: float
    tempering: float


class Derivative:
    """u′ convolved with a sum of `terms`. Derivatives add, and scale by positive numbers."""

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    @property
    def terms(self) -> tuple[Term, ...]:
        raise TypeError("A derivative has to state its terms.")

    def __call__(self, form: Any) -> MemoryForm:
        """This derivative of a whole UFL form, as a term of a `Variational` problem."""
        return MemoryForm(((self, require_form(form, "The argument of a derivative")),))

    def __add__(self, other: "Derivative") -> "Derivative":
        if not isinstance(other, Derivative):
            return NotImplemented
        return Combination(self.terms + other.terms)

    def __radd__(self, other: int) -> "Derivative":
        return self if other == 0 else NotImplemented  # the built-in sum starts from 0

    def __mul__(self, factor: float) -> "Derivative":
        if (factor := finite_number("The weight of a derivative", factor)) < 0:
            raise InputError(f"The weight of a derivative must be 0 or more, not {factor!r}.")
        terms = self.terms if factor else ()
        return Combination(tuple(t._replace(weight=factor * t.weight) for t in terms))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "Derivative":
        return self * (1 / positive_number("The divisor of a derivative", divisor))

    def __sub__(self, other: Any = None) -> "Derivative":
        raise InputError(
            "A derivative cannot be negated or subtracted: only sums with positive weights "
            "give a well-posed problem."
        )

    __neg__ = __sub__


@dataclass(frozen=True)
class Combination(Derivative):
    """What adding or scaling derivatives gives."""

    parts: tuple[Term, ...]

    @property
    def terms(self) -> tuple[Term, ...]:
        return self.parts


@dataclass(frozen=True)
class Caputo(Derivative):
    """u′ convolved with exp(−tempering·t) t^(−order) / Γ(1 − order). Order 1 is u′ itself."""

    order: float
    _: KW_ONLY
    tempering: float = 0.0

    def __post_init__(self) -> None:
        order: object = self.order
        if isinstance(order, bool) or not isinstance(order, Real) or not 0 < float(order) <= 1:
            raise InputError(f"The order must be in (0, 1], that is 0 < order <= 1, not {order!r}.")
        if finite_number("tempering", self.tempering) < 0:
            raise InputError(f"tempering must be 0 or more, not {self.tempering!r}.")

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(1.0, float(self.order), float(self.tempering)),)


@dataclass(frozen=True)
class Exchange(Derivative):
    """First-order exchange with an immobile phase: u′ convolved with rate · exp(−rate · t).

    This is v′ for a phase that follows v′ = rate · (u − v) and starts in equilibrium, v(0) = u(0).
    So `Caputo(1) + beta * Exchange(rate)` is the two-site model with the capacity ratio beta, and
    more terms give a multirate model.

    Args:
        rate: The rate of exchange, above 0, in units of 1/time.

    Example:
        >>> import dgfrac
        >>> two_site = dgfrac.Caputo(1) + 0.5 * dgfrac.Exchange(3.0)
        >>> len(two_site.terms)
        2
    """

    rate: float

    def __post_init__(self) -> None:
        positive_number("rate", self.rate)

    @property
    def terms(self) -> tuple[Term, ...]:
        return (Term(weight=float(self.rate), order=0.0, tempering=float(self.rate)),)


@dataclass(frozen=True)
class Distributed(Derivative):
    """The integral of `weight(a)` times `Caputo(a)` over the orders a from `lower` to `upper`.

    `weight` is a number, or a Python function of one float. It must not be negative.
    """

    weight: Callable[[float], float] | float
    lower: float = 0.0
    upper: float = 1.0
    _terms: tuple[Term, ...] = field(init=False, repr=False, compare=False)

    def __post_init__(self) -> None:
        if not 0 <= finite_number("lower", self.lower) < finite_number("upper", self.upper) <= 1:
            raise InputError(
                f"Distributed needs 0 <= lower < upper <= 1, not {self.lower} and {self.upper}."
            )
        terms = self._quadrature()
        if not terms:
            raise InputError(
                f"The weight of Distributed is zero wherever it was tried from {self.lower} to "
                f"{self.upper}. If it is a narrow peak, set lower and upper close around it."
            )
        object.__setattr__(self, "_terms", terms)

    @property
    def terms(self) -> tuple[Term, ...]:
        return self._terms

    def _weight_at(self, order: float) -> float:
        given = self.weight(order) if callable(self.weight) else self.weight
        if isinstance(given, np.ndarray | np.bool_ | bool):
            given = float(given)
        value = finite_number(f"The weight of Distributed at order {order:.6g}", given)
        if value < 0:
            raise InputError(
                f"The weight of Distributed must not be negative, but is {value:.6g} at order "
                f"{order:.6g}."
            )
        return value

    def _quadrature(self) -> tuple[Term, ...]:
        """Gauss rules on panels that SciPy has refined around the weight's jumps and peaks."""
        from scipy.integrate import quad_vec  # slow to import, and needed nowhere else

        seeds = np.linspace(self.lower, self.upper, 5)[1:-1]
        *_, report = quad_vec(
            self._weight_at, self.lower, self.upper, epsrel=1e-12, points=seeds, full_output=True,
            limit=300,
        )  # fmt: skip
        if report.status not in (0, 2):
            raise InputError(
                "The weight of Distributed is too rough or too singular to integrate. Smooth it, "
                "or write the derivative as a sum of Caputo terms."
            )
        nodes, weights = np.polynomial.legendre.leggauss(16)
        terms = (
            Term(float(w * (b - a) / 2 * self._weight_at(order)), order, 0.0)
            for a, b in report.intervals
            for order, w in zip((a + (b - a) * (nodes + 1) / 2).tolist(), weights, strict=True)
        )
        return tuple(term for term in terms if term.weight > 0)
