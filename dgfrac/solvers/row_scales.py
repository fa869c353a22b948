"""The size of each row of K, by which a residual loses its units."""

import numpy as np

from dgfrac.arrays import Array
from dgfrac.solvers.fields import Fields
from dgfrac.solvers.stage_operator import StageOperator

_PROBES = 3  # One random vector alone would nearly cancel in some row.


class RowScales:
    """Collective."""

    def __init__(self, operator: StageOperator, fields: Fields) -> None:
        self._operator, self._work, self._fields = operator, operator.work, fields
        self._by_diagonal = len(fields) == 1 and operator.system.formulation.discontinuous
        self._revision = -1
        if not self._by_diagonal:
            generator = np.random.default_rng(self._work.comm.rank)
            self._probes = generator.uniform(-1, 1, (_PROBES, self._work.size))

    def __call__(self, values: Array, rhs: Array) -> tuple[Array, Array | float]:
        """The scale of each row, and the unit in which it measures each unknown.

        For one DG field these are the diagonal and 1. Otherwise the unit is the size of the field,
        and the scale is what changes of that size add to the row. That also serves rows with no
        diagonal, such as div u = 0.
        """
        diagonal = self._diagonal()
        if self._by_diagonal:
            return np.where(diagonal > 0, diagonal, 1.0), 1.0
        moved = rhs / np.where(diagonal > 0, diagonal, np.inf)
        sizes = self._fields.sizes(values, moved).max(axis=0)
        largest = sizes.max() or 1.0
        known, units = (
            self._fields.spread(each) for each in (sizes, np.where(sizes, sizes, largest))
        )
        scales = self._row_sizes(diagonal, known)
        if not sizes.all():
            scales = np.where(scales > 0, scales, self._row_sizes(diagonal, units))
        return np.where(scales > 0, scales, 1.0), units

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
