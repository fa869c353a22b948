"""Points and places, as messages spell them."""

from collections.abc import Iterable


def point_in_words(point: Iterable[float]) -> str:
    """A point that the user gave, with every digit: 0.5 or (0.5, 0.25)."""
    coordinates = tuple(map(float, point))
    return str(coordinates[0] if len(coordinates) == 1 else coordinates)


def place_in_words(place: Iterable[float], digits: int = 6) -> str:
    """Roughly where something lies: x = 0.5 or (0.5, 0.25)."""
    coordinates = [f"{x + 0.0:.{digits}g}" for x in place]  # Adding 0 turns −0 into 0.
    return f"x = {coordinates[0]}" if len(coordinates) == 1 else f"({', '.join(coordinates)})"
