"""Vectors and matrices that depend on time, from parts that are assembled once."""

from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.symbolic.literals import Expr, Number
from dgfrac.symbolic.separation import Key, Role
from dgfrac.symbolic.time_functions import TimeFunctions

SAME_PATTERN = PETSc.Mat.Structure.SAME_NONZERO_PATTERN

_MOST_VECTORS, _MOST_MATRICES = 24, 4


class Clock(Protocol):
    def set_time(self, t: float) -> None:
        """Set the time in all forms."""


class SeparatedForm:
    """Σ factor(t) · part, plus a mixed form that has to be assembled at each time.

    Args:
        parts: A form for each factor, and under None the mixed form.
        most: With more factors than this, memory matters more, and those in t join the mixed form.
    """

    def __init__(
        self, parts: dict[Expr, ufl.Form], clock: Clock, work: Workspace, most: int
    ) -> None:
        self.factors = [factor for factor in parts if factor is not None]
        mixed = [parts[None]] if None in parts else []
        if len(self.factors) > most:
            mixed += [_scaled(f, parts[f]) for f in self.factors if not isinstance(f, int)]
            self.factors = [f for f in self.factors if isinstance(f, int)]
        self.steady = not mixed and all(isinstance(f, int) for f in self.factors)
        self.mixed = compiled(sum(mixed[1:], mixed[0])) if mixed else None
        switched, self._switches = [parts[f] for f in self.factors], []
        if len(switched) > 1:
            # One form with a switch for each part compiles much faster than a form for each.
            self._switches = [Number(work.space.mesh, 0.0) for _ in switched]
            switched = [_scaled(*pair) for pair in zip(self._switches, switched, strict=True)]
        self.switched = compiled(sum(switched[1:], switched[0])) if switched else None
        self.clock = clock

    def each_part(self) -> Iterator[fem.Form]:
        if len(self.factors) == 1:
            yield self.switched
        for switch in self._switches:
            switch.value = 1.0
            yield self.switched
            switch.value = 0.0

    def time_functions(self) -> TimeFunctions:
        return TimeFunctions([ufl.as_ufl(factor) for factor in self.factors])


def separated(
    parts: dict[Key, ufl.Form], role: Role, clock: Clock, work: Workspace
) -> SeparatedForm:
    """The parts of a split form that are free of u, or those that are linear in it."""
    chosen = {key.factor: form for key, form in parts.items() if key.role is role}
    most = _MOST_VECTORS if role is Role.LOAD else _MOST_MATRICES
    return SeparatedForm(chosen, clock, work, most)


def _scaled(factor: Expr, form: ufl.Form) -> ufl.Form:
    return ufl.Form([i.reconstruct(factor * i.integrand()) for i in form.integrals()])


class SteadyVector(NamedTuple):
    """A load that is no form. It is read whenever the forms are assembled."""

    read: Callable[[], Array]


class LoadPart(NamedTuple):
    """A linear form, a vector or a function of t that gives one, and a weight for each row."""

    source: SeparatedForm | SteadyVector | Callable[[float], Array]
    rows: Array | None = None


class Load:
    """The sum of some parts, as factors(t) · vectors plus what is assembled at each time.

    Attributes:
        mixed: The parts that are assembled at each time, as functions of it.
    """

    def __init__(self, parts: Sequence[LoadPart], work: Workspace) -> None:
        self._work = work
        self._forms = [(form, rows) for form, rows in parts if isinstance(form, SeparatedForm)]
        self._steady = [(each, rows) for each, rows in parts if isinstance(each, SteadyVector)]
        self.mixed = [(source, rows) for source, rows in parts if callable(source)]
        for form, rows in self._forms:
            if form.mixed is not None:
                self.mixed.append((partial(_assembled_at, form, work), rows))
        self.assemble()

    @property
    def empty(self) -> bool:
        return not self.mixed and not len(self.vectors)

    def assemble(self) -> None:
        self._times: Array | None = None
        vectors = [
            self._work.assemble_vector(part) * (1.0 if rows is None else rows)
            for form, rows in self._forms
            for part in form.each_part()
        ]
        vectors += [each.read() * (1.0 if rows is None else rows) for each, rows in self._steady]
        self.vectors = np.array(vectors).reshape(len(vectors), self._work.size)
        factors = [factor for form, _ in self._forms for factor in form.factors]
        self.factors = TimeFunctions(map(ufl.as_ufl, factors + [1] * len(self._steady)))

    def at(self, times: Array) -> Array:
        """One row for each time. Newton's iterations ask again with the same array, for free."""
        if times is not self._times:
            self._times, self._values = times, self._evaluate(times)
        return self._values

    @np.errstate(invalid="ignore")  # A factor that is not finite is reported by its name later.
    def _evaluate(self, times: Array) -> Array:
        values = np.dot(self.factors(times).T, self.vectors)
        for source, rows in self.mixed:
            for t, value in zip(times.tolist(), values, strict=True):
                value += source(t) if rows is None else rows * source(t)
        return values


def _assembled_at(form: SeparatedForm, work: Workspace, t: float) -> Array:
    form.clock.set_time(t)
    return work.assemble_vector(form.mixed)


class Operator:
    """A bilinear form with a weight for every row, plus a fixed matrix `extra`.

    Attributes:
        matrix: The operator if it is `steady`. In any case it has the pattern that `fill` needs.
    """

    def __init__(
        self,
        form: SeparatedForm,
        rows: Array | None,
        extra: PETSc.Mat | None,
        pattern: PETSc.Mat,
        work: Workspace,
    ) -> None:
        self._form, self._rows, self._extra, self._work = form, rows, extra, work
        self.steady, self.matrix = form.steady, pattern
        self._parts = [
            pattern if self.steady else work.own(pattern.duplicate()) for _ in form.factors
        ]
        self.assemble()

    def assemble(self) -> None:
        for matrix, part in zip(self._parts, self._form.each_part(), strict=True):
            self._work.assemble_matrix(matrix, part, self._rows)
        self._factors = self._form.time_functions()
        if self.steady:
            if not self._parts:
                self.matrix.zeroEntries()
            self._add_extra(self.matrix)

    def fill(self, matrix: PETSc.Mat, t: float) -> None:
        """Overwrite `matrix` with an operator that is not steady, at time t."""
        if self._form.mixed is None:
            matrix.zeroEntries()
        else:
            self._form.clock.set_time(t)
            self._work.assemble_matrix(matrix, self._form.mixed, self._rows)
        for factor, part in zip(self._factors(t), self._parts, strict=True):
            matrix.axpy(factor, part, SAME_PATTERN)
        self._add_extra(matrix)

    def apply(self, times: Array, values: Array) -> Array:
        """The operator at each time, times that row of `values`."""
        if self.steady:
            return self._work.apply(self.matrix.mult, values)
        results = np.empty(values.shape)
        for i, t in enumerate(times.tolist()):
            self.fill(self.matrix, t)
            results[i] = self._work.apply(self.matrix.mult, values[i : i + 1])
        return results

    def _add_extra(self, matrix: PETSc.Mat) -> None:
        if self._extra is not None:
            matrix.axpy(1.0, self._extra, SAME_PATTERN)
