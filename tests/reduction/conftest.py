import pytest

from tests.support.reducible import at_any_cost, square


@pytest.fixture
def small_mesh():
    """A mesh on which the reduced route is taken, although it is too small for that to pay."""
    with at_any_cost():
        yield square()
