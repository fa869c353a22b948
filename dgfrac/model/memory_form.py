"""Weak forms with memory, as `derivative(form)` makes them."""

from dataclasses import dataclass
from numbers import Real
from typing import Any

from dgfrac.errors import InputError


@dataclass(frozen=True, eq=False)
class MemoryForm:
    """Σⱼ Dⱼ(Sⱼ) + R. It adds to UFL's forms, since they defer to an operand they do not know.

    Attributes:
        storages: Each derivative Dⱼ, with the form Sⱼ that it acts on.
        rest: The forms that make up R.
    """

    storages: tuple[tuple[Any, Any], ...]
    rest: tuple[Any, ...] = ()

    __array_ufunc__ = None  # so that a NumPy scalar on the left defers to __rmul__

    def __add__(self, other: Any) -> "MemoryForm":
        if isinstance(other, MemoryForm):
            return MemoryForm(self.storages + other.storages, self.rest + other.rest)
        if isinstance(other, Real) and other == 0:  # the built-in sum starts from 0
            return self
        return MemoryForm(self.storages, (*self.rest, require_form(other, "A term added to D(…)")))

    __radd__ = __add__

    def __sub__(self, other: Any) -> "MemoryForm":
        return self + (-other)

    def __rsub__(self, other: Any) -> "MemoryForm":
        return -self + other

    def __neg__(self) -> "MemoryForm":
        return self * -1

    def __mul__(self, factor: Any) -> "MemoryForm":
        if not isinstance(factor, Real):
            raise InputError(
                "D(…) can be scaled by plain numbers only. Put any other factor inside, as in "
                "D(c * u * v * dx); the derivative then acts on it too.",
                subject="F",
            )
        storages = tuple((derivative, factor * form) for derivative, form in self.storages)
        return MemoryForm(storages, tuple(factor * form for form in self.rest))

    __rmul__ = __mul__

    def __truediv__(self, divisor: float) -> "MemoryForm":
        return self * (1 / divisor)


def require_form(form: Any, what: str) -> Any:
    import ufl  # slow to import, and a derivative alone does not need it

    if isinstance(form, MemoryForm):
        raise InputError(
            "Derivatives cannot be nested. Use one of the whole order, or give the inner one a "
            "field of its own in a mixed space.",
            subject="F",
        )
    if not isinstance(form, ufl.Form):
        raise InputError(
            f"{what} must be a whole form, with its test function and measure, such as "
            f"u * v * dx; this is a {type(form).__name__}.",
            subject="F",
        )
    return form
