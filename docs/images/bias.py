"""Draw bias.png, the README's picture: python docs/images/bias.py"""

from pathlib import Path

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.lines import Line2D

from pairgee_spark.report.canvas import BLUE, GREY, INK, ORANGE

STARTS, TAU = (0, 30, 60, 90), 30
NOW = 60
STAYS = {
    "often ill": [[(8, 17), (36, 43), (55, 66), (74, 82), (103, 111)],
                  [(14, 24), (42, 51), (70, 79), (96, 106)]],
    "seldom ill": [[(19, 25)], [(105, 112)]],
}  # fmt: skip


def days_to_admission(stays: list[tuple[int, int]]) -> int | None:
    """Within the highlighted window. None for a patient who is in hospital as it starts."""
    if any(start <= NOW < end for start, end in stays):
        return None
    return min([TAU, *(start - NOW for start, _ in stays if start > NOW)])


def draw_patient(ax: Axes, y: float, stays: list[tuple[int, int]]) -> None:
    ax.hlines(y, 0, 120, color=GREY, linewidth=1)
    ax.broken_barh([(a, b - a) for a, b in stays], (y - 0.17, 0.34), color=ORANGE, zorder=2)
    days = days_to_admission(stays)
    if days is None:
        ax.plot(NOW, y, "X", color=INK, markeredgecolor="white", markersize=13, zorder=4)
    else:
        ax.plot([NOW, NOW + days], [y, y], "o-", color=BLUE, linewidth=3.5, markevery=[0], ms=9)


def main() -> None:
    figure = Figure(figsize=(10, 4), facecolor="white")
    ax = figure.add_axes((0.1, 0.2, 0.58, 0.6), xlim=(-2, 121), ylim=(3.6, -0.6))
    ax.axvspan(NOW, NOW + TAU, color=BLUE, alpha=0.09, linewidth=0)
    ax.vlines(STARTS, -0.6, 3.6, color=GREY, linewidth=0.8, linestyle="--")
    ax.text(NOW + TAU / 2, -0.75, "one window", ha="center", color=BLUE)
    columns = {"days to\nadmission": 134, "ordinary\nweight": 154, "PAIR-GEE\nweight": 174}
    table, kinds = [], []
    for kind, patients in STAYS.items():
        days = [days_to_admission(stays) for stays in patients]
        weight = len(days) / sum(d is not None for d in days)
        for stays, seen in zip(patients, days, strict=True):
            draw_patient(ax, len(table), stays)
            table.append((0, 0, 0) if seen is None else (seen, 1, weight))
            kinds.append(kind)
    for column, (title, x) in enumerate(columns.items()):
        style = {"ha": "center", "color": BLUE if column == 2 else INK}
        ax.text(x, -0.75, title, **style)
        for y, row in enumerate(table):
            text = "missing" if not column and not row[1] else f"{row[column]:g}"
            ax.text(
                x,
                y,
                text,
                va="center",
                size=11,
                weight="bold" * (row[column] == 2) or None,
                **style,
            )
        if column:
            mean = sum(row[0] * row[column] for row in table) / sum(row[column] for row in table)
            verdict = "(biased)" if column == 1 else "(corrected)"
            ax.text(x, 3.75, f"{mean:.0f} days\n{verdict}", va="top", weight="bold", **style)
    ax.text(134, 3.75, "mean", ha="center", va="top", color=INK)
    ax.hlines(3.55, 125, 183, color=GREY, linewidth=0.8, clip_on=False)
    ax.set_yticks(range(len(kinds)), kinds)
    ax.set_xticks(STARTS, [f"day {start}" for start in STARTS])
    ax.tick_params(length=0, colors=INK)
    ax.spines[:].set_visible(False)
    key = {
        "in hospital": Line2D([], [], color=ORANGE, linewidth=9, solid_capstyle="butt"),
        "at risk as the window starts": Line2D([], [], color=BLUE, marker="o", linewidth=3),
        "missing from the window": Line2D([], [], color=INK, marker="X", ms=9, linestyle=""),
    }
    figure.legend(
        key.values(), key, loc="lower left", bbox_to_anchor=(0.07, 0), ncols=3, frameon=False
    )
    headline = "Patients in hospital miss the window, so similar patients must count for more"
    figure.text(0.5, 0.93, headline, ha="center", size=13, weight="bold", color=INK)
    figure.savefig(Path(__file__).with_suffix(".png"), dpi=150, metadata={"Software": None})


if __name__ == "__main__":
    main()
