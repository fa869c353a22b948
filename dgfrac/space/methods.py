"""The interior penalty methods."""

from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass
from typing import Any, ClassVar, Literal

from dgfrac.errors import InputError, positive_integer, positive_number


@dataclass(frozen=True)
class InteriorPenalty:
    """Discontinuous elements, joined by a penalty σ on their jumps.

    Args:
        degree: The polynomial degree, from 1.
        penalty: None for a σ that is stable for the diffusivity, the degree and the cell's shape;
            a number to multiply that σ; or a function of the cell's width `h` that is σ itself.
        dirichlet: "strong" fixes boundary values in the space, and "weak" imposes them through
            the form. "auto" is strong on an interval with no velocity, and weak elsewhere.
    """

    degree: int = 1
    _: KW_ONLY
    penalty: float | Callable[[Any], Any] | None = None
    dirichlet: Literal["auto", "strong", "weak"] = "auto"

    adjoint_sign: ClassVar[int]
    """The sign of the term {κ∇v·n}[u]."""

    def __post_init__(self) -> None:
        object.__setattr__(self, "degree", positive_integer("degree", self.degree))
        if self.penalty is not None and not callable(self.penalty):
            positive_number("penalty, if it is not a function of h,", self.penalty)
        if self.dirichlet not in ("auto", "strong", "weak"):
            raise InputError(
                f"dirichlet must be 'auto', 'strong' or 'weak', not {self.dirichlet!r}."
            )


class NIPG(InteriorPenalty):
    """The paper's non-symmetric method: stable for any penalty, but of L² order k for even k."""

    adjoint_sign = 1


class SIPG(InteriorPenalty):
    """The symmetric method: L² order k + 1 for every degree k, given a large enough penalty."""

    adjoint_sign = -1


class IIPG(InteriorPenalty):
    """The incomplete method, which has no adjoint term."""

    adjoint_sign = 0
