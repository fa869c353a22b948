"""Telling whether two sets of matrices are the same, without assembling either."""

import hashlib
from collections.abc import Iterable, Iterator, Sequence

import numpy as np
from dolfinx import fem
from numpy.typing import ArrayLike


def array_digest(arrays: Iterable[ArrayLike]) -> bytes:
    """A checksum of the arrays' shapes and values."""
    digest = hashlib.sha1(usedforsecurity=False)
    for array in map(np.ascontiguousarray, arrays):
        digest.update(repr(array.shape).encode())
        digest.update(array.data)
    return digest.digest()


def matrix_digest(
    groups: Sequence[Sequence[fem.Form]], space: fem.FunctionSpace, *more: ArrayLike
) -> bytes:
    """A checksum of all that the assembler reads for these forms, on one mesh in one process."""
    read = [array for group in groups for form in group for array in _read_for(form)]
    sizes = [len(group) for group in groups]
    return array_digest([sizes, space.mesh.geometry.x, space.dofmap.list, *read, *more])


def _read_for(form: fem.Form) -> Iterator[ArrayLike]:
    yield id(form.ufcx_form)  # Compiled kernels are kept for as long as the process lives.
    yield fem.pack_constants(form)
    for (kind, number), coefficients in fem.pack_coefficients(form).items():
        yield [kind.value, number]
        yield form._cpp_object.domains(kind, number)
        yield coefficients
