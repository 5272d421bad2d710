"""Line charts and stacked bars, as SVG. Every text that goes in is escaped here."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from html import escape

WIDTH, HEIGHT = 460, 270
_LEFT, _RIGHT, _TOP, _BOTTOM = 48, 14, 10, 42

Show = Callable[[float], str]


@dataclass(frozen=True)
class Line:
    """One curve of a line chart."""

    label: str
    colour: str
    points: Sequence[tuple[float, float]]
    intervals: Sequence[tuple[float | None, float | None]] = ()
    dashed: bool = False
    marked: bool = False


@dataclass(frozen=True)
class Axis:
    """One axis of a chart, which runs from zero to `most`."""

    title: str
    most: float
    show: Show = "{:,g}".format
    ticks: Sequence[float] = ()


def legend(colours: Mapping[str, str]) -> str:
    keys = (
        f'<span><i style="background:{colour}"></i>{escape(label)}</span>'
        for label, colour in colours.items()
    )
    return f'<p class="legend">{"".join(keys)}</p>'


def line_chart(lines: Sequence[Line], x: Axis, y: Axis) -> str:
    x_ticks, y_ticks = x.ticks or _ticks(x.most), y.ticks or _ticks(y.most)
    x_most, y_most = max(x.most, *x_ticks) or 1, max(y.most, *y_ticks) or 1

    def at(across: float, up: float) -> tuple[float, float]:
        height = min(max(up / y_most, 0), 1) * (HEIGHT - _TOP - _BOTTOM)
        return round(_LEFT + across / x_most * (WIDTH - _LEFT - _RIGHT), 1), round(
            HEIGHT - _BOTTOM - height, 1
        )

    parts = []
    for tick in y_ticks:
        up = at(0, tick)[1]
        parts += [
            f'<path class="grid" d="M{_LEFT} {up}H{WIDTH - _RIGHT}"/>',
            _text(_LEFT - 6, up + 4, y.show(tick), "end"),
        ]
    parts += [_text(at(tick, 0)[0], HEIGHT - _BOTTOM + 16, x.show(tick), "middle") for tick in x_ticks]
    parts.append(_text((WIDTH + _LEFT) / 2, HEIGHT - 4, x.title, "middle"))
    courses = [[at(*point) for point in line.points] for line in lines]
    for drawn, (line, spots) in enumerate(zip(lines, courses, strict=True), 1):
        path = " ".join(f"{across},{up}" for across, up in spots)
        dash = ' stroke-dasharray="4 4" opacity=".7"' if line.dashed else ""
        # A line that a later line would hide shows on both sides of it.
        kind = "line covered" if spots in courses[drawn:] else "line"
        parts.append(f'<polyline class="{kind}" stroke="{line.colour}"{dash} points="{path}"/>')
        for (across, _), (low, high) in zip(spots, line.intervals, strict=False):
            if low is not None and high is not None:
                bar = f"M{across - 3} {at(0, high)[1]}h6m-3 0V{at(0, low)[1]}m-3 0h6"
                parts.append(f'<path class="interval" stroke="{line.colour}" d="{bar}"/>')
        for (across, up), (one, other) in zip(spots, line.points if line.marked else (), strict=False):
            tip = escape(f"{line.label}: {y.show(other)} at {x.show(one)}")
            parts.append(
                f'<circle cx="{across}" cy="{up}" r="3" fill="{line.colour}"><title>{tip}</title></circle>'
            )
    return _svg(f"{y.title} against {x.title}", HEIGHT, parts)


def stacked_bars(bars: Mapping[str, Mapping[str, float]], colours: Mapping[str, str], show: Show) -> str:
    longest, parts = max((sum(bar.values()) for bar in bars.values()), default=0) or 1, []
    for row, (label, bar) in enumerate(bars.items()):
        across, top = 0.0, 20 + 52 * row
        parts.append(_text(0, top - 5, label, "start"))
        for part, size in bar.items():
            width = size / longest * WIDTH
            box = f'x="{across:.1f}" y="{top}" width="{width:.1f}" height="24" fill="{colours[part]}"'
            parts.append(f"<rect {box}><title>{escape(f'{part}: {show(size)}')}</title></rect>")
            if width > 62:
                parts.append(_text(across + width / 2, top + 16, show(size), "middle", "inside"))
            across += width
    return _svg("bytes by source", 52 * len(bars), parts)


def _ticks(most: float) -> list[float]:
    if most <= 0:
        return [0, 1]
    magnitude = 10.0 ** math.floor(math.log10(most / 5))
    step = next(factor * magnitude for factor in (1, 2, 5, 10) if most / (factor * magnitude) <= 5.001)
    return [at * step for at in range(math.ceil(most / step - 1e-9) + 1)]


def _text(across: float, up: float, text: str, anchor: str, kind: str = "") -> str:
    return f'<text x="{across:.1f}" y="{up:.1f}" text-anchor="{anchor}" class="{kind}">{escape(text)}</text>'


def _svg(label: str, height: int, parts: Sequence[str]) -> str:
    return (
        f'<svg viewBox="0 0 {WIDTH} {height}" role="img" aria-label="{escape(label)}">{"".join(parts)}</svg>'
    )
