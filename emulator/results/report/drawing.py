"""Line charts and stacked bars, as SVG that needs no style sheet. Every text that goes in is escaped here."""

import math
from collections.abc import Callable, Iterable, Mapping, Sequence
from dataclasses import dataclass
from html import escape
from typing import NamedTuple

from emulator.results.report.colours import is_dark

_WIDTH, _PLOT_HEIGHT = 460, 220
_RIGHT, _BOTTOM = 22, 42
_LETTER, _ROW = 7.4, 18
"""Room for a character, in the widest of the usual fonts, and for a row of the legend."""
_MOST_LETTERS = 34
_DASHES = ' stroke-dasharray="4 4"'
_INK, _RULE = "#4a5462", "#dde2e8"

Show = Callable[[float], str]


@dataclass(frozen=True)
class Line:
    """One curve of a line chart."""

    label: str
    colour: str
    measure: str
    points: Sequence[tuple[float, float]]
    intervals: Sequence[tuple[float | None, float | None]] = ()
    dashed: bool = False
    marked: bool = False


@dataclass(frozen=True)
class Axis:
    """One axis of a chart, which runs up to `most`: from zero, or if it doubles, from one."""

    title: str
    most: float
    show: Show = "{:,.10g}".format
    doubles: bool = False

    def ticks(self) -> list[float]:
        if self.doubles:
            return [2**power for power in range(max(2, int(self.most).bit_length()))]
        if self.most <= 0:
            return [0, 1]
        magnitude = 10.0 ** math.floor(math.log10(self.most / 6))
        step = next(one * magnitude for one in (1, 2, 5, 10) if self.most / (one * magnitude) <= 6.001)
        return [at * step for at in range(math.ceil(self.most / step - 1e-9) + 1)]

    def place(self, value: float) -> float:
        return math.log2(value) if self.doubles else value


class Drawing(NamedTuple):
    """A chart's shapes, with its legend."""

    description: str
    height: float
    shapes: str

    def inline(self) -> str:
        return self._svg(f'viewBox="0 0 {_WIDTH} {self.height}"', self.shapes)

    def file(self, title: str) -> str:
        """On white, under its title."""
        width, height = _WIDTH + 24, self.height + 44
        sheet = f'x="-12" y="-34" width="{width}" height="{height}"'
        heading = _text(0, -12, title, more=' font-size="15" font-weight="bold"')
        return self._svg(
            f'xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
            f'viewBox="-12 -34 {width} {height}"',
            f'<rect {sheet} fill="#fff"/>{heading}{self.shapes}',
        )

    def _svg(self, frame: str, shapes: str) -> str:
        look = f'font-family="system-ui, sans-serif" font-size="12" fill="{_INK}"'
        return f'<svg {frame} {look} role="img" aria-label="{escape(self.description)}">{shapes}</svg>'


def line_chart(lines: Sequence[Line], x: Axis, y: Axis) -> Drawing:
    dashed = {line.measure for line in lines if line.dashed}
    parts, top = _legend({line.label: line.colour for line in lines}, dashed)
    x_ticks, y_ticks, floor = x.ticks(), y.ticks(), top + _PLOT_HEIGHT
    left = 22 + _room(map(y.show, y_ticks))
    width = _WIDTH - left - _RIGHT

    def at(across: float, up: float) -> tuple[float, float]:
        height = min(max(up / y_ticks[-1], 0), 1) * _PLOT_HEIGHT
        return round(left + x.place(across) / x.place(x_ticks[-1]) * width, 1), round(floor - height, 1)

    for tick in y_ticks:
        up = at(x_ticks[0], tick)[1]
        parts.append(f'<path class="grid" stroke="{_RULE}" d="M{left} {up}h{width}"/>')
        parts.append(_text(left - 6, up + 4, y.show(tick), "end"))
    every = math.ceil((_room(map(x.show, x_ticks)) + 4) * (len(x_ticks) - 1) / width)
    parts += [_text(at(tick, 0)[0], floor + 18, x.show(tick), "middle") for tick in x_ticks[::every]]
    parts.append(_text(left + width / 2, floor + _BOTTOM - 5, x.title, "middle"))
    parts.append(_text(-(top + floor) / 2, 11, y.title, "middle", ' transform="rotate(-90)"'))
    courses = [[at(*point) for point in line.points] for line in lines]
    for drawn, (line, spots) in enumerate(zip(lines, courses, strict=True)):
        path = " ".join(f"{across},{up}" for across, up in spots)
        # A line that later lines would hide shows on both sides of them.
        pen = f'stroke="{line.colour}" stroke-width="{min(11, 2 + 3 * courses[drawn + 1 :].count(spots))}"'
        parts.append(
            f'<polyline fill="none" {pen} stroke-linejoin="round"{_DASHES * line.dashed} points="{path}"/>'
        )
        for (across, _), (low, high) in zip(spots, line.intervals, strict=False):
            if low is not None and high is not None:
                bar = f"M{across - 3:.1f} {at(1, high)[1]}h6m-3 0V{at(1, low)[1]}m-3 0h6"
                parts.append(f'<path fill="none" stroke="{line.colour}" d="{bar}"/>')
        for (across, up), (one, other) in zip(spots, line.points if line.marked else (), strict=False):
            tip = _tip(f"{line.label}: {y.show(other)} at {x.show(one)}")
            parts.append(f'<circle cx="{across}" cy="{up}" r="3" fill="{line.colour}">{tip}</circle>')
    return Drawing(f"{y.title} against {x.title}", floor + _BOTTOM, "".join(parts))


def stacked_bars(
    bars: Mapping[str, Mapping[str, float]],
    remarks: Mapping[str, str],
    colours: Mapping[str, str],
    show: Show,
) -> Drawing:
    parts, top = _legend(
        {part: one for part, one in colours.items() if any(bar[part] for bar in bars.values())}
    )
    longest = max((sum(bar.values()) for bar in bars.values()), default=0) or 1
    for label, bar in bars.items():
        across = 0.0
        parts.append(_text(0, top + 10, f"{_short(label)}: {remarks[label]}"))
        for part, size in ((part, size) for part, size in bar.items() if size):
            width = size / longest * _WIDTH
            box = f'x="{across:.1f}" y="{top + 16}" width="{width:.1f}" height="26" fill="{colours[part]}"'
            parts.append(f"<rect {box}>{_tip(f'{part}: {show(size)}')}</rect>")
            if width > _room([show(size)]) + 2:
                ink = f' fill="{"#fff" if is_dark(colours[part]) else "#111"}" pointer-events="none"'
                parts.append(_text(across + width / 2, top + 33, show(size), "middle", ink))
            across += width
        top += 56
    return Drawing("bytes by source", top - 8, "".join(parts))


def _legend(colours: Mapping[str, str], dashed: Iterable[str] = ()) -> tuple[list[str], int]:
    """Its shapes, and where the room below it begins."""
    keys = [(label, f'<circle cx="9" r="5" fill="{colour}"/>') for label, colour in colours.items()]
    keys += [
        (label, f'<path class="dashes" stroke="{_INK}" stroke-width="2"{_DASHES} d="M2 0h12"/>')
        for label in dashed
    ]
    parts, across, up = [], 0, 9
    for label, mark in keys:
        width = 24 + _room([_short(label)])
        if across and across + width > _WIDTH:
            across, up = 0, up + _ROW
        name = _text(18, 4, _short(label))
        parts.append(f'<g class="key" transform="translate({across} {up})">{mark}{name}</g>')
        across += width
    return parts, up + _ROW + 4


def _room(texts: Iterable[str]) -> int:
    return math.ceil(_LETTER * max(map(len, texts)))


def _short(label: str) -> str:
    """Policies of one family differ at the end of their names."""
    half = _MOST_LETTERS // 2
    return (
        label if len(label) <= _MOST_LETTERS else f"{label[:half]}\N{HORIZONTAL ELLIPSIS}{label[1 - half :]}"
    )


def _text(across: float, up: float, text: str, anchor: str = "start", more: str = "") -> str:
    return f'<text x="{across:.1f}" y="{up:.1f}" text-anchor="{anchor}"{more}>{_escaped(text)}</text>'


def _tip(text: str) -> str:
    return f"<title>{_escaped(text)}</title>"


def _escaped(text: str) -> str:
    """XML has no way to write a control character."""
    return escape("".join(letter if letter.isprintable() else " " for letter in text))
