"""PETSc options that belong to one run."""

import itertools
from collections.abc import Mapping
from typing import Any

from petsc4py import PETSc

from dgfrac.errors import InputError, InputWarning, warn

_numbers = itertools.count()


class Options:
    """The user's options. PETSc reads some late, so they stay in its database until `close`.

    Attributes:
        newton: Those for SNES.
        linear: The others, for the linear solver of a level.
    """

    def __init__(self, given: Mapping[str, Any] | None) -> None:
        given = {} if given is None else given
        if not isinstance(given, Mapping) or not all(isinstance(key, str) for key in given):
            raise InputError(
                f"petsc_options must map names to values, as in {{'pc_type': 'lu'}}, not {given!r}."
            )
        options = {key.lstrip("-"): value for key, value in given.items()}
        self.newton = {key: value for key, value in options.items() if key.startswith("snes_")}
        self.linear = {key: value for key, value in options.items() if key not in self.newton}
        self._entries: dict[str, str] = {}

    def register(self, options: Mapping[str, Any]) -> str:
        """Put options in the database under a new prefix, and return that."""
        prefix, database = f"dgfrac{next(_numbers)}_", PETSc.Options()
        for key, value in options.items():
            database[prefix + key] = value
            self._entries[prefix + key] = key
        return prefix

    def refusal(self, error: PETSc.Error) -> Exception:
        """What to raise for an error from PETSc, which the user's options may have caused."""
        if not self.linear and not self.newton:
            return error
        reason = [line for line in str(error).splitlines() if " at " not in line][1:]
        return InputError(
            f"PETSc cannot use petsc_options = {self.linear | self.newton}: {' '.join(reason)}"
        )

    def warn_of_unused(self) -> None:
        database = PETSc.Options()
        used = {key for entry, key in self._entries.items() if database.used(entry)}
        if unused := sorted(self.linear.keys() - used):
            warn(
                f"PETSc did not use the petsc_options {unused}. Check their spelling, and that "
                "they suit the chosen ksp_type and pc_type.",
                InputWarning,
            )

    def warn_if_looser(self, tolerance: float) -> None:
        if (given := self.linear.get("ksp_rtol")) is not None and float(given) > tolerance:
            warn(
                f"ksp_rtol = {given} is looser than the tolerance {tolerance:g}, so the steps may "
                "shrink without end. Tighten it, or leave it out."
            )

    def close(self) -> None:
        database = PETSc.Options()
        for entry in self._entries:
            del database[entry]


def reason_name(reasons: type, code: int) -> str:
    """The name of a KSP or SNES converged reason."""
    return next((name for name, value in vars(reasons).items() if value == code), str(code))


def prefixed(prefix: str, options: Mapping[str, Any]) -> dict[str, Any]:
    return {prefix + key: value for key, value in options.items()}


def lu_options(ordering: str, *, parallel: bool) -> dict[str, Any]:
    """PETSc's own LU. In parallel each rank factorises the whole matrix, which suits small ones."""
    options = {
        "pc_type": "lu",
        "pc_factor_mat_ordering_type": ordering,
        "pc_factor_zeropivot": 1e-300,  # the default has units
        "pc_factor_shift_type": "none",
    }
    if parallel:
        options["pc_factor_mat_solver_type"] = "petsc"
        return {"pc_type": "redundant"} | prefixed("redundant_", options)
    return options
