"""The size of each row of K, by which a residual loses its units."""

from functools import cached_property

import numpy as np

from dgfrac.arrays import Array
from dgfrac.solvers.fields import Fields
from dgfrac.solvers.stage_operator import StageOperator

_PROBES = 3  # One random vector alone would nearly cancel in some row.
_UNLIKE = 1e-6  # A field that is smaller than another by this factor may be its rounding noise.


class RowScales:
    """Collective."""

    def __init__(self, operator: StageOperator, fields: Fields) -> None:
        self._operator, self._work, self._fields = operator, operator.work, fields
        self._revision, system = -1, operator.system
        self._has_diagonal = system.formulation.discontinuous or not self._work.norm(
            system.algebraic
        )

    def __call__(self, values: Array, rhs: Array) -> tuple[Array, Array | float]:
        """The scale of each row, and the unit in which it measures each unknown.

        The unit is the size of the field, and the scale is the diagonal times that. Where that
        says little, as for div u = 0 or a field that is still empty, the scale is what changes of
        those sizes add to the row.
        """
        diagonal = self._diagonal()
        if len(self._fields) == 1 and self._has_diagonal:
            return np.where(diagonal > 0, diagonal, 1.0), 1.0
        moved = rhs / np.where(diagonal > 0, diagonal, np.inf)
        sizes = self._fields.sizes(values, moved).max(axis=0)
        units = self._fields.spread(np.where(sizes, sizes, sizes.max() or 1.0))
        if self._has_diagonal and sizes.min() > _UNLIKE * sizes.max():
            scales = diagonal * units
        else:
            scales = self._row_sizes(diagonal, self._fields.spread(sizes))
            if not sizes.all():
                scales = np.where(scales > 0, scales, self._row_sizes(diagonal, units))
        return np.where(scales > 0, scales, 1.0), units

    @cached_property
    def _probes(self) -> Array:
        generator = np.random.default_rng(self._work.comm.rank)
        return generator.uniform(-1, 1, (_PROBES, self._work.size))

    def _row_sizes(self, diagonal: Array, sizes: Array) -> Array:
        operator, probes = self._operator, self._probes * sizes
        probed = self._work.apply(operator.jacobians[operator.middle].mult, probes)
        for shift, masses in zip(operator.shifts, operator.masses, strict=True):
            probed += shift * self._work.apply(masses[operator.middle].mult, probes)
        return np.maximum(diagonal * sizes, abs(probed).max(axis=0))

    def _diagonal(self) -> Array:
        operator = self._operator
        if self._revision != operator.revision:
            matrices = [each[operator.middle] for each in (*operator.masses, operator.jacobians)]
            self._diagonals = abs(np.array([self._work.diagonal(each) for each in matrices]))
            self._revision = operator.revision
        return np.dot([*operator.shifts, 1.0], self._diagonals)
