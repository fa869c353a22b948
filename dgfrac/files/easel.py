"""Blank figures, and turning figures into PNG quickly. Nothing here needs MPI."""

import io
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MAJOR_TICKS, _MINOR_TICKS = 11, 48  # as on a linear axis, and a logarithmic one of a few decades


def blank_figure() -> "Figure":
    """A figure that needs no display, and that pyplot does not keep alive."""
    from matplotlib.figure import Figure  # slow to import

    return Figure(figsize=(5.6, 4.2), dpi=130, layout="constrained")


def blank_chart() -> "Axes":
    """The only axes of a new figure, with a grid, and with room for a legend beside them."""
    figure = blank_figure()
    figure.set_size_inches(6.8, 4.2)
    axes = figure.add_subplot()
    axes.grid(alpha=0.3)
    return axes


class Easel:
    """Draws one figure after another on the same canvas, which remembers the texts it has set."""

    def __init__(self) -> None:
        from matplotlib.backends.backend_agg import FigureCanvasAgg  # slow to import

        self._canvas = FigureCanvasAgg(blank_figure())
        self._charts: list[Axes] = []

    def prepare_chart(self) -> None:
        """Do now what needs no data. Making axes and their ticks is a quarter of the work."""
        axes = blank_chart()
        for axis in (axes.xaxis, axes.yaxis):
            axis.get_major_ticks(_MAJOR_TICKS)
        axes.xaxis.get_minor_ticks(_MINOR_TICKS)
        self._charts.append(axes)

    def chart(self) -> "Axes":
        """As `blank_chart`, but a prepared one if any is left."""
        return self._charts.pop() if self._charts else blank_chart()

    def png(self, figure: "Figure") -> bytes:
        """The content of a .png file. `savefig` would draw the figure twice."""
        for axes in figure.axes:
            _pin_title(axes)
        if len(figure.axes) == 1:
            # Labels reach further out than the frame, and measuring it works out all ticks again.
            for spine in figure.axes[0].spines.values():
                spine.set_in_layout(False)
        self._canvas.figure = figure
        figure.set_canvas(self._canvas)
        content = io.BytesIO()
        self._canvas.print_png(content, pil_kwargs={"compress_level": 1})
        return content.getvalue()


def _pin_title(axes: "Axes") -> None:
    """Spare the search for the title's height, unless a factor such as 1e-6 may be in its way."""
    if title := axes.get_title():
        formatter = axes.yaxis.get_major_formatter()
        formatter.set_locs(axes.get_yticks().tolist())
        if not formatter.get_offset():
            axes.set_title(title, y=1)
