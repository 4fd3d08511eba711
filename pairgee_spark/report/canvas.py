"""Axes to draw on, and labels that stay text. Nothing here changes matplotlib's settings."""

import base64
import io
from collections.abc import Callable, Sequence
from typing import Any

from matplotlib.axes import Axes
from matplotlib.backends.backend_svg import FigureCanvasSVG
from matplotlib.figure import Figure
from matplotlib.font_manager import FontProperties, findfont, get_font

from pairgee_spark.report.wording import printable

BLUE, ORANGE, GREY, INK = "#17609c", "#c8690b", "#8a939c", "#1d2630"
STYLES: dict[str, dict[str, Any]] = {
    "weighted": {"color": BLUE, "marker": "o"},
    "unweighted": {"color": ORANGE, "marker": "s", "markerfacecolor": "white"},
}
"""The two fits differ in shape too, for print and for colour-blind readers."""
LITERAL: dict[str, Any] = {"parse_math": False, "usetex": False}
_LABEL_LENGTH = 44


def axes(ax: Axes | None, width: float = 6.4, height: float = 3.8) -> Axes:
    """The caller's axes, or new ones from pyplot, which a notebook displays."""
    if ax is None:
        from matplotlib import pyplot

        ax = pyplot.figure(figsize=(width, height), layout="constrained").add_subplot()
    ax.spines[["top", "right"]].set_visible(False)
    return ax


def as_image(draw: Callable[[Axes], object]) -> str:
    """A drawing as an SVG data address. Margins are fixed, since a layout pass doubles the time."""
    figure = Figure(figsize=(4.5, 3.1), facecolor="white")
    figure.set_layout_engine("none")
    ax = figure.add_axes((0.17, 0.16, 0.8, 0.75), facecolor="white")
    ax.tick_params(colors=INK, labelsize=9)
    ax.locator_params(nbins=6)
    draw(ax)
    ax.spines[:].set_color(GREY)
    legend = ax.get_legend()
    for text in (ax.xaxis.label, ax.yaxis.label, *ax.texts, *(legend.texts if legend else ())):
        text.set(color=INK, fontsize=9.5)
    drawing = io.BytesIO()
    FigureCanvasSVG(figure).print_svg(drawing, metadata={"Date": None, "Creator": None})
    return "data:image/svg+xml;base64," + base64.b64encode(drawing.getvalue()).decode()


def legend_above(ax: Axes, columns: int = 2) -> None:
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=columns, frameon=False, borderpad=0)


def label_rows(ax: Axes, labels: Sequence[str]) -> None:
    """Name the rows 0, 1, … from the top, with text from the data."""
    font = get_font(findfont(FontProperties()))

    def drawable(label: str) -> str:
        text = "".join(
            c if font.get_char_index(ord(c)) else ascii(c)[1:-1] for c in printable(label)
        )
        half = _LABEL_LENGTH // 2
        return text if len(text) <= _LABEL_LENGTH else f"{text[:half]}...{text[3 - half :]}"

    ax.set_yticks(range(len(labels)), [drawable(label) for label in labels], **LITERAL)
    ax.set_ylim(max(len(labels), 1) - 0.4, -0.6)
    ax.tick_params(axis="y", length=0)


def say_empty(ax: Axes, reason: str) -> Axes:
    ax.text(0.5, 0.5, reason, ha="center", va="center", transform=ax.transAxes)
    ax.set_axis_off()
    return ax
