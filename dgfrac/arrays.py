"""Names for the array types that the package passes around, and a way to sample unevenly."""

import numpy as np
from numpy.typing import NDArray

type Array = NDArray[np.float64]
type Indices = NDArray[np.int32]


GOLDEN = (5**0.5 - 1) / 2
"""Its multiples, modulo 1, spread evenly and never repeat. So no period hides between them."""
