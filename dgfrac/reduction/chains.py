"""Growing a basis by the rational Arnoldi method."""

import numpy as np

from dgfrac.arrays import Array
from dgfrac.reduction.basis import Basis
from dgfrac.reduction.first_order import FirstOrderForm
from dgfrac.reduction.poles import Pole

_EXHAUSTED = 1e-12  # of a new link: with a smaller new part, its chain has ended


class Chains:
    """Chains v, K⁻¹Mv, K⁻¹MK⁻¹Mv, … whose vectors go into a basis. Collective.

    The links are orthogonalised as coordinates in the basis. So the chains stay exact, although
    the basis splits each vector into blocks and holds other vectors too.
    """

    def __init__(self, basis: Basis, form: FirstOrderForm) -> None:
        self._basis, self.form = basis, form
        self._links = np.empty((0, form.rows, 0))
        self._tips: list[int] = []

    def __len__(self) -> int:
        return len(self._tips)

    def start(self, response: Array, pole: Pole, *, constrained: bool) -> None:
        """Begin one more chain, from a vector that the pole's solver has given."""
        self._first_link(response, pole, constrained=constrained)

    def lengthen(self, pole: Pole, reduction: float) -> None:
        """Add a link to each chain."""
        for tip in list(self._tips):
            self._link_after(tip, pole, reduction)

    def _first_link(self, response: Array, pole: Pole, *, constrained: bool) -> Array:
        coordinates = self._basis.take_in(response, constrained=constrained)
        return self._add(np.zeros((self.form.rows, 0)), coordinates, pole)

    def _link_after(self, tip: int, pole: Pole, reduction: float) -> Array:
        self._tips.remove(tip)
        link = self._links[tip]
        stored = self.form.stored(link, pole) @ self._basis.vectors[: link.shape[1]]
        solved = pole.solve(pole.masses_times(stored), reduction)
        return self._add(link, self._basis.take_in(solved, constrained=False), pole)

    def _add(self, previous: Array, solved: Array, pole: Pole) -> Array:
        """Return how much of each link, the new one too, is in what follows `previous`."""
        previous = np.pad(previous, ((0, 0), (0, len(solved) - previous.shape[1])))
        link = self.form.following(previous, solved, pole).ravel()
        count, rows, known = self._links.shape
        links = np.zeros((count + 1, rows, len(solved)))
        links[:count, :, :known] = self._links
        earlier, length = links[:count].reshape(count, len(link)), np.linalg.norm(link)
        shares = earlier @ link
        link -= shares @ earlier
        link -= (earlier @ link) @ earlier  # Gram–Schmidt needs a second pass.
        if (left := np.linalg.norm(link)) <= _EXHAUSTED * length:
            return shares
        links[count] = link.reshape(rows, -1) / left
        self._links = links
        self._tips.append(count)
        return np.append(shares, left)
