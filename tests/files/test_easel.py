"""The easel's short cuts leave each picture as Matplotlib would draw it."""

import io

import numpy as np
import pytest
from matplotlib.backends.backend_agg import FigureCanvasAgg

from dgfrac.files.drawing import plot_history
from dgfrac.files.easel import Easel

pytestmark = pytest.mark.serial
TIMES = np.geomspace(1e-3, 10, 20)


@pytest.mark.parametrize(
    ("values", "options"),
    [
        (TIMES, {"title": "column", "scales": {"t": "linear", "u": "linear"}}),
        (1 / TIMES, {"title": "tail", "scales": {"t": "log", "u": "log"}}),
        (
            1 + 1e-9 * TIMES,
            {"title": "a long title that has to make way for the offset " * 2},
        ),
    ],
)
def test_the_picture_is_that_of_a_plain_canvas(values, options):
    plain = io.BytesIO()
    canvas = FigureCanvasAgg(plot_history(TIMES, {"u": values}, **options))
    canvas.print_png(plain, pil_kwargs={"compress_level": 1})
    easel = Easel()
    easel.prepare_chart()
    for _ in ("prepared", "new"):
        figure = plot_history(TIMES, {"u": values}, chart=easel.chart, **options)
        assert easel.png(figure) == plain.getvalue()
