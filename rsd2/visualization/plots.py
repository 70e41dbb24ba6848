"""Line charts."""

import io
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from matplotlib import colormaps, colors
from matplotlib.figure import Figure

_COLOURS = [colors.to_hex(colormaps["tab20"](number)) for number in (*range(0, 20, 2), *range(1, 20, 2))]

Line = tuple[Sequence[float], Sequence[float]]  # its x values and its y values


class Chart(NamedTuple):
    """A chart, and apart from it its key, since Matplotlib would read a name with dollar signs as a formula."""

    svg: bytes
    key: dict[str, str]  # each line's colour, such as "#1f77b4"


def line_chart(lines: Mapping[str, Line], x_label: str, y_label: str, *, percent: bool) -> Chart:
    """The y axis runs from 0 to 100 for `percent`, and is otherwise logarithmic."""
    figure = Figure((5.2, 3.6), layout="constrained")
    axes = figure.subplots()
    key = {}
    for number, (name, (x, y)) in enumerate(lines.items()):
        key[name] = _COLOURS[number % len(_COLOURS)]
        axes.plot(x, y, color=key[name], marker="o" if len(x) <= 10 else None)
    axes.set(xlabel=x_label, ylabel=y_label, **({"ylim": (0, 102)} if percent else {"yscale": "log"}))
    axes.grid(alpha=0.3)
    svg = io.BytesIO()
    figure.savefig(svg, format="svg", metadata=dict.fromkeys(("Creator", "Date", "Format", "Type")))
    return Chart(svg.getvalue(), key)
