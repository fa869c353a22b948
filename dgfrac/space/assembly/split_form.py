"""A form F(t, u; w), assembled as A(t) u + load(t) + N(t, u)."""

from typing import NamedTuple, Protocol

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import Kernels, remembered
from dgfrac.space.assembly.operators import (
    SAME_PATTERN,
    Clock,
    Load,
    LoadPart,
    Operator,
    SeparatedForm,
    Separation,
)
from dgfrac.space.assembly.workspace import Workspace
from dgfrac.symbolic.outlines import Ingredients, Outline
from dgfrac.symbolic.separation import Key, Role, Separator
from dgfrac.symbolic.slopes import jacobian_of, may_be_sharp


class Variables(Clock, Protocol):
    """The t and u of a form."""

    u: fem.Function
    separator: Separator

    def move_to(self, t: float, values: Array) -> None: ...


class _Plan(NamedTuple):
    linear: Separation
    load: Separation
    nonlinear: Kernels | None = None
    jacobian: Kernels | None = None
    sharp: bool = False


def _planned(form: ufl.Form, outline: Outline, variables: Variables) -> _Plan:
    u, parts = variables.u, variables.separator.split_form(form)
    linear, load = (Separation(parts, role, outline, u) for role in (Role.LINEAR, Role.LOAD))
    nonlinear = parts.get(Key(Role.NONLINEAR, None))
    if nonlinear is None:
        return _Plan(linear, load)
    jacobian = Kernels(jacobian_of(nonlinear, u, variables.separator), outline, u)
    sharp = may_be_sharp(nonlinear, variables.separator)
    return _Plan(linear, load, Kernels(nonlinear, outline), jacobian, sharp)


class CompiledParts:
    """The parts of a form, ready to assemble. A form of a known outline is not split again.

    Attributes:
        nonlinear, jacobian: N and its derivative, or None.
        sharp: Whether N may have a kink, a root or another sudden change of slope.
    """

    def __init__(self, form: ufl.Form | Ingredients, variables: Variables, work: Workspace) -> None:
        if isinstance(form, Ingredients):
            outline, settings, make = form.outline(), form.settings, form.make
        else:
            outline, settings, make = Outline(form, work.space.mesh.ufl_domain()), (), lambda: form
        separator = variables.separator
        roles = tuple((each is variables.u, separator.uses(each)) for each in outline.terminals)
        plan = remembered(outline, (settings, roles), lambda: _planned(make(), outline, variables))
        self.linear = SeparatedForm(plan.linear, outline, variables)
        self.load = SeparatedForm(plan.load, outline, variables)
        self.nonlinear, self.jacobian = (
            None if kernels is None else kernels.bound(outline)
            for kernels in (plan.nonlinear, plan.jacobian)
        )
        self.sharp = plan.sharp

    @property
    def steady(self) -> bool:
        """Whether the derivative with respect to u is one fixed matrix."""
        return self.linear.steady and self.nonlinear is None

    @property
    def bilinear_forms(self) -> list[fem.Form]:
        forms = self.linear.switched, self.linear.mixed, self.jacobian
        return [form for form in forms if form is not None]


class SplitForm:
    """Collective.

    Args:
        pattern: A matrix for this form to keep, with an entry wherever it has one.
        rows: A weight for each row, or None.
        extra: A fixed matrix with the same pattern and a load, which are added unweighted.
        assembled: Whether `pattern` holds the steady operator already.
    """

    def __init__(
        self,
        parts: CompiledParts,
        variables: Variables,
        pattern: PETSc.Mat,
        work: Workspace,
        rows: Array | None = None,
        extra: tuple[PETSc.Mat, LoadPart] | None = None,
        *,
        assembled: bool = False,
    ) -> None:
        self._variables, self._work, self._rows = variables, work, rows
        self.nonlinear, self.jacobian, self.steady = parts.nonlinear, parts.jacobian, parts.steady
        self.sharp = parts.sharp
        matrix, loads = (None, []) if extra is None else (extra[0], [extra[1]])
        self.operator = Operator(parts.linear, rows, matrix, pattern, work, assembled=assembled)
        self.load = Load([LoadPart(parts.load, rows), *loads], work)

    @property
    def matrix(self) -> PETSc.Mat:
        """The derivative with respect to u, if that is `steady`."""
        return self.operator.matrix

    def __call__(self, times: Array, values: Array) -> Array:
        """F for each time and row of `values`."""
        results = self.operator.apply(times, values)
        results += self.load.at(times)
        if self.nonlinear is not None:
            for i, t in enumerate(times.tolist()):
                results[i] += self._nonlinear_part(t, values[i])
        return results

    def at_one_value(self, times: Array, value: Array) -> Array:
        """F for each time, with the same u."""
        if self.steady:
            return self.operator.apply(times, value[None]) + self.load.at(times)
        return self(times, value[None].repeat(len(times), axis=0))

    def differences(self, t: float, value: Array, changes: Array) -> Array:
        """F(t, value + change) − F(t, value) for each row of `changes`. The load cancels."""
        results = self.operator.apply(np.full(len(changes), t), changes)
        if self.nonlinear is not None:
            before = self._nonlinear_part(t, value).copy()
            for result, change in zip(results, changes, strict=True):
                result += self._nonlinear_part(t, value + change) - before
        return results

    def fill_jacobian(self, matrix: PETSc.Mat, t: float, value: Array) -> None:
        """Overwrite `matrix` with a derivative that is not steady."""
        if self.jacobian is None:
            self.operator.fill(matrix, t)
            return
        self._variables.move_to(t, value)
        self._work.assemble_matrix(matrix, self.jacobian, self._rows)
        if not self.operator.steady:
            self.operator.fill(self.operator.matrix, t)
        matrix.axpy(1.0, self.operator.matrix, SAME_PATTERN)

    def assemble(self) -> None:
        """Assemble the fixed parts again, because constants or functions have changed."""
        self.load.assemble()
        self.operator.assemble()

    def _nonlinear_part(self, t: float, value: Array) -> Array:
        """N, in an array that the next assembly may overwrite."""
        self._variables.move_to(t, value)
        vector = self._work.assemble_vector(self.nonlinear)
        return vector if self._rows is None else self._rows * vector
