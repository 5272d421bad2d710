"""A figure as a CSV file and a picture."""

from itertools import cycle
from pathlib import Path

from machine.files import writing
from machine.tables import csv_text
from sidehop.paper import Figure

# Okabe and Ito's colours, which colour-blind readers can tell apart. A policy keeps its own throughout.
_OWN_STYLES = {"uniform": ("#777777", "s"), "static": ("#D55E00", "^"), "relay": ("#0072B2", "o")}
_OTHER_STYLES = (("#009E73", "D"), ("#CC79A7", "v"), ("#E69F00", "x"), ("#56B4E9", "+"))
_MOST_MARKERS = 20


def save_table(figure: Figure, path: Path) -> None:
    rows = (
        [float(f"{value:.6g}") for value in row]
        for row in zip(figure.x, *figure.curves.values(), strict=True)
    )
    with writing(path):
        path.write_text(csv_text([figure.x_label, *figure.curves], rows), encoding="utf-8")


def save_picture(figure: Figure, number: str, path: Path) -> None:
    from matplotlib.figure import Figure as Canvas

    canvas = Canvas(figsize=(6, 4), dpi=150, layout="constrained")
    axes, others = canvas.add_subplot(), cycle(_OTHER_STYLES)
    for order, (name, values) in enumerate(figure.curves.items()):
        colour, marker = _OWN_STYLES.get(name) or next(others)
        # Earlier curves lie on top, so that a variant that matches the last one still shows.
        axes.plot(
            figure.x,
            values,
            label=name,
            color=colour,
            marker=marker if len(values) <= _MOST_MARKERS else "",
            markersize=4,
            zorder=9 - order,
            clip_on=False,
        )
    axes.set(title=f"Figure {number}: {figure.title}", xlabel=figure.x_label, ylabel=figure.y_label)
    axes.set(xscale="log" if figure.log_x else "linear", yscale="log" if figure.log_y else "linear")
    if not figure.log_y:
        axes.set_ylim(0, 1)
    axes.grid(alpha=0.3)
    axes.spines[["top", "right"]].set_visible(False)
    axes.legend(frameon=False)
    with writing(path):
        canvas.savefig(path)
