"""Values measured at times and positions."""

from typing import Literal, Self

import numpy as np
from numpy.typing import ArrayLike, NDArray

from dgfrac.arrays import Array
from dgfrac.errors import InputError
from dgfrac.files.tables.columns import Columns, read_table
from dgfrac.files.text import FilePath


class Measurements:
    """Values at times and positions, in any order and with any repeats.

    Each argument has one entry for each value, or is one number for them all. `value` may also
    be a table like that of `Solution.sample`, with a row for each time and a column for each point.

    Args:
        t: The times, from 0 on.
        value: What was measured.
        x, y, z: The positions, with as many coordinates as the domain has.
        sigma: The standard deviations of the values, if they are known.

    Attributes:
        t, value, sigma: Flat arrays; `sigma` may be None.
        points: The positions, one in each row.
        report: What `read` took from the file, skipped and assumed.
        skipped: How many lines it left out for each reason.
    """

    def __init__(
        self,
        *,
        t: ArrayLike,
        value: ArrayLike,
        x: ArrayLike,
        y: ArrayLike | None = None,
        z: ArrayLike | None = None,
        sigma: ArrayLike | None = None,
    ) -> None:
        self._fill({"t": t, "value": value, "x": x, "y": y, "z": z, "sigma": sigma}, None)

    @classmethod
    def read(
        cls,
        path: FilePath,
        *,
        t: str | float = "t",
        value: str = "value",
        x: str | float = "x",
        y: str | float | None = None,
        z: str | float | None = None,
        sigma: str | float | None = None,
        sheet: str | None = None,
        decimal: Literal[".", ","] | None = None,
    ) -> Self:
        """Read a text file or an xlsx workbook of up to 10 MB.

        Args:
            path: The data file.
            t, value, x, y, z, sigma: The name of a column, or one number for all rows.
            sheet: The sheet of a workbook, needed only if several have these columns.
            decimal: The decimal mark, needed only if the numbers leave it in doubt.
        """
        given = {"t": t, "value": value, "x": x, "y": y, "z": z, "sigma": sigma}
        if not isinstance(value, str):
            raise InputError(f"value must be a column's name in the header, not {value!r}.")
        names = [name for name in given.values() if isinstance(name, str)]
        table = read_table(path, names, sheet=sheet, decimal=decimal)
        data = cls.__new__(cls)
        data._fill({k: table[v] if isinstance(v, str) else v for k, v in given.items()}, table)
        return data

    def __len__(self) -> int:
        return len(self.value)

    def __repr__(self) -> str:
        return f"<{len(self)} measurements from t = {self.t.min():g} to {self.t.max():g}>"

    def _fill(self, given: dict[str, ArrayLike | None], table: Columns | None) -> None:
        if given["z"] is not None and given["y"] is None:
            raise InputError("The measurements have z but no y. Give both.")
        optional = ("y", "z", "sigma")
        columns = _aligned({k: v for k, v in given.items() if v is not None or k not in optional})
        self._table, self.report = table, table.report if table else ""
        self.skipped = table.counts if table else {}
        self.t, self.value, self.sigma = columns["t"], columns["value"], columns.get("sigma")
        self.points = np.column_stack([columns[axis] for axis in "xyz" if axis in columns])
        for name, column in columns.items():
            self._refuse(name, column, ~np.isfinite(column), "Leave out what was not measured.")
        self._refuse("t", self.t, self.t < 0, "Count time from the start of the experiment.")
        if self.sigma is not None:
            self._refuse("sigma", self.sigma, self.sigma <= 0, "It must be greater than 0.")

    def _refuse(self, name: str, column: Array, wrong: NDArray[np.bool_], remedy: str) -> None:
        for row in np.flatnonzero(wrong)[:1]:
            table = self._table
            place = f"{table.source}, line {table.lines[row]}" if table else f"At index {row}"
            raise InputError(f"{place}: {name} is {column[row]:g}. {remedy}")


def _aligned(given: dict[str, ArrayLike | None]) -> dict[str, Array]:
    """Flat copies of equal length."""
    arrays = {name: _numbers(name, entries) for name, entries in given.items()}
    shape = arrays["value"].shape
    if not arrays["value"].size:
        raise InputError("There are no measurements: value is empty.")
    columns = {}
    for name, array in arrays.items():
        along_rows = name == "t" and array.ndim == 1 and len(shape) == 2
        try:
            columns[name] = np.broadcast_to(
                array[:, None] if along_rows else array, shape
            ).flatten()
        except ValueError:
            raise InputError(
                f"{name} has the shape {array.shape}, but value has {shape}. Give one {name} for "
                "each value or one for them all, with the coordinates apart as x, y and z."
            ) from None
    return columns


def _numbers(name: str, entries: ArrayLike | None) -> Array:
    try:
        return np.asarray(entries).astype(np.float64, casting="same_kind")
    except (TypeError, ValueError):
        raise InputError(f"{name} must be real numbers, not {entries!r:.60}.") from None
