"""The assembled equations M D u + R(t, u) = 0, with R = A(t) u + load(t) + N(t, u)."""

from collections.abc import Callable
from functools import cached_property

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from mpi4py import MPI
from petsc4py import PETSc
from ufl import classes

from dgfrac.arrays import Array
from dgfrac.space.assembly.compiling import compiled
from dgfrac.space.assembly.operators import SAME_PATTERN, Load, Operator, SeparatedForm
from dgfrac.space.assembly.workspace import Workspace, set_owned
from dgfrac.space.boundary_parts import facet_counts
from dgfrac.space.weak_form import WeakForm
from dgfrac.symbolic.literals import Expr, Number
from dgfrac.symbolic.separation import Key, Role

_MOST_VECTORS, _MOST_MATRICES = 24, 4


class SemiDiscrete:
    """Collective. In the rows of strong boundary values M is zero and R is u − g.

    Attributes:
        constrained: 1 in those rows, and 0 elsewhere.
        nonlinear, jacobian: The compiled N and its derivative, or None for a linear problem.
        revision: Counts the changes of the user's own constants and functions.
    """

    def __init__(self, weak: WeakForm, work: Workspace) -> None:
        self.weak, self.work, self.revision = weak, work, 0
        parts = weak.separator.split_form(weak.residual())
        strong = [part.facets for part in weak.parts if weak.is_strong(part)]
        self.constrained = np.minimum(facet_counts(weak.space, strong), 1.0)
        self._free = 1 - self.constrained if strong else None

        self.nonlinear = self.jacobian = None
        if nonlinear := _with_role(parts, Role.NONLINEAR).get(None):
            self.nonlinear = compiled(nonlinear)
            self.jacobian = compiled(ufl.derivative(nonlinear, weak.u))
        linear = self._separated(parts, Role.LINEAR)
        self._mass_form = compiled(ufl.TrialFunction(weak.space) * weak.w * weak.dx)
        self.mass = work.own(fem_petsc.create_matrix(self._mass_form))
        work.assemble_matrix(self.mass, self._mass_form)
        self.initial = self._project(weak.initial)
        pattern = self._pattern([linear.switched, linear.mixed, self.jacobian])

        loads, constraint = [(self._separated(parts, Role.LOAD), self._free)], None
        if self._free is not None:
            work.scale_rows(self.mass, self._free)
            on_boundary = weak.separator.split_form(weak.constraint())
            constraint = work.own(pattern.duplicate())
            rows = self._fill_constraint(constraint, on_boundary[Key(Role.LINEAR, 1)])
            loads.append((self._separated(on_boundary, Role.LOAD), rows))
        self._constraint, self.load = constraint, Load(loads, work)
        self.operator = Operator(linear, self._free, constraint, pattern, work)
        self._inputs = self._input_values()

    @property
    def steady(self) -> bool:
        """Whether the derivative of R is always `operator.matrix`."""
        return self.operator.steady and self.nonlinear is None

    def residual(self, times: Array, values: Array) -> Array:
        """R for each time and row of `values`."""
        residuals = self.operator.apply(times, values)
        residuals += self.load.at(times)
        if self.nonlinear is not None:
            for t, value, residual in zip(times, values, residuals, strict=True):
                self.move_to(t, value)
                vector = self.work.assemble_vector(self.nonlinear)
                residual += vector if self._free is None else self._free * vector
        return residuals

    def fill_jacobian(self, matrix: PETSc.Mat, t: float, value: Array | None) -> None:
        """Overwrite `matrix` with the derivative of R, where that is not steady."""
        if self.jacobian is None or value is None:
            self.operator.fill(matrix, t)
            return
        self.move_to(t, value)
        self.work.assemble_matrix(matrix, self.jacobian, self._free)
        if not self.operator.steady:
            self.operator.fill(self.operator.matrix, t)
        matrix.axpy(1.0, self.operator.matrix, SAME_PATTERN)

    def onto_constraints(self, t: float, value: Array) -> Array:
        """The change that makes `value` meet the strong boundary values, and that M cannot see."""
        if self._constraint is None:
            return np.zeros_like(value)
        misfit = self.work.apply(self._constraint.mult, value[None]) + self.load.at(np.array([t]))
        return -self._solve_in_cells(misfit[0] * self.constrained)

    @cached_property
    def _solve_in_cells(self) -> Callable[[Array], Array]:
        """The inverse of M with the constraints in its empty rows, which joins no two cells."""
        from scipy.sparse import csr_array, linalg  # slow to import, and seldom needed

        matrices: list[PETSc.Mat] = [self.mass, self._constraint]
        mass, constraint = (
            csr_array(matrix.getDiagonalBlock().getValuesCSR()[::-1], shape=matrix.local_size)
            for matrix in matrices
        )
        return linalg.factorized((mass + constraint).tocsc()) if self.work.size else np.copy

    def padded_mass(self) -> PETSc.Mat:
        """A copy of M with the operator's pattern."""
        matrix = self.work.own(self.operator.matrix.duplicate())
        self.work.assemble_matrix(matrix, self._mass_form, self._free)
        return matrix

    def move_to(self, t: float, value: Array) -> None:
        """Set the time and the unknown in all forms."""
        self.weak.t.value = t
        set_owned(self.weak.u, value)

    def follow_inputs(self) -> None:
        """Assemble again if the user has changed a constant or function in a coefficient."""
        if not self._inputs:
            return
        values = self._input_values()
        changed = not all(map(np.array_equal, values, self._inputs))
        if self.work.comm.allreduce(changed, MPI.LOR):
            self._inputs = values
            self.weak.refresh()
            self.load.assemble()
            self.operator.assemble()
            self.revision += 1

    def _input_values(self) -> list[Array]:
        return [np.array(values) for values in self.weak.binder.input_values()]

    def _separated(self, parts: dict[Key, ufl.Form], role: Role) -> SeparatedForm:
        most = _MOST_VECTORS if role is Role.LOAD else _MOST_MATRICES
        return SeparatedForm(_with_role(parts, role), self.weak.t, self.work, most)

    def _pattern(self, forms: list[fem.Form | None]) -> PETSc.Mat:
        """A matrix with an entry wherever M or one of the forms has one."""
        across = fem.IntegralType.interior_facet
        widest = [form for form in forms if form is not None and across in form.integral_types][:1]
        matrix = self.work.own(fem_petsc.create_matrix((widest or [self._mass_form])[0]))
        matrix.setOption(PETSc.Mat.Option.NEW_NONZERO_ALLOCATION_ERR, False)  # a lone cell
        for form in (*widest, self._mass_form):
            fem_petsc.assemble_matrix(matrix, form)
        matrix.assemble()
        return matrix

    def _fill_constraint(self, matrix: PETSc.Mat, form: ufl.Form) -> Array:
        """Fill in the rows u − g, and return the weights that give them the units of u."""
        self.work.assemble_matrix(matrix, compiled(form))
        rows = self.constrained / np.where(self.constrained, self.work.diagonal(matrix), 1.0)
        self.work.scale_rows(matrix, rows)
        return rows

    def _project(self, expression: Expr) -> Array:
        """The L² projection. M is still whole, and has one dense block for each cell."""
        if isinstance(expression, classes.Zero | Number):
            value = expression.value if isinstance(expression, Number) else 0.0
            return np.full(self.work.size, value, dtype=float)
        load = self.work.assemble_vector(compiled(expression * self.weak.w * self.weak.dx))
        nodes = self.weak.space.dofmap.dof_layout.num_dofs
        cells = self.mass.getValuesCSR()[2].reshape(-1, nodes, nodes)
        return np.linalg.solve(cells, load.reshape(-1, nodes, 1)).ravel()


def _with_role(parts: dict[Key, ufl.Form], role: Role) -> dict[Expr, ufl.Form]:
    return {key.factor: form for key, form in parts.items() if key.role is role}
