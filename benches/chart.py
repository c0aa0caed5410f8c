"""Draws panels of horizontal bars as SVG."""

import statistics
from dataclasses import dataclass
from xml.sax.saxutils import escape

from figures import median

COLUMNS = 2
LABEL, BAR, VALUE = 130, 235, 65
ROW, HEADING, MARGIN = 24, 38, 16
COLOURS = {"Scree": "#c2571a", "iperf3": "#3d4450"}
OTHERS = "#a9b1bd"


@dataclass(frozen=True)
class Panel:
    title: str
    # Each bar's value in every round.
    bars: dict[str, list[float]]


def text(x: float, y: float, words: str, attributes: str = "") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}"{attributes}>{escape(words)}</text>'


def draw_panel(panel: Panel, left: int, top: int) -> list[str]:
    scale = BAR / max(max(values) for values in panel.bars.values())
    shapes, x = [text(left, top + 24, panel.title, ' font-weight="bold"')], left + LABEL
    for index, (name, values) in enumerate(panel.bars.items()):
        y, width = top + HEADING + index * ROW, statistics.median(values) * scale
        least, most = x + min(values) * scale, x + max(values) * scale
        colour = COLOURS.get(name, OTHERS)
        shapes += [
            text(x - 8, y + 13, name, ' text-anchor="end"'),
            f'<rect x="{x}" y="{y}" width="{width:.1f}" height="17" fill="{colour}"/>',
            f'<path d="M{least:.1f} {y + 8.5}H{most:.1f}" stroke="#111"/>',
            text(most + 6, y + 13, median(values)),
        ]
    return shapes


def draw(panels: list[Panel], caption: list[str]) -> str:
    shapes, top = [], 0
    for first in range(0, len(panels), COLUMNS):
        row = panels[first : first + COLUMNS]
        for column, panel in enumerate(row):
            shapes += draw_panel(panel, MARGIN + column * (LABEL + BAR + VALUE), top)
        top += HEADING + ROW * max(len(panel.bars) for panel in row)
    for line in caption:
        top += 18
        shapes.append(text(MARGIN, top, line, ' font-size="12" fill="#555"'))
    size = f'width="{2 * MARGIN + COLUMNS * (LABEL + BAR + VALUE)}" height="{top + MARGIN}"'
    font = 'font-family="sans-serif" font-size="13" fill="#111"'
    opening = f'<svg xmlns="http://www.w3.org/2000/svg" {size} {font}>'
    return "\n".join([opening, f'<rect {size} fill="#fff"/>', *shapes, "</svg>\n"])
