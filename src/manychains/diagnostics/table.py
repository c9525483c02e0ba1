"""Lay out rows of text for a terminal."""

import math
import textwrap
from collections.abc import Sequence

_MOST_DIGITS = 12


def format_to_error(value: float, error: float) -> str:
    """Write `value` down to the first digit that `error` makes uncertain."""
    if not (math.isfinite(value) and 0 < error < math.inf):
        return f"{value:.4g}"
    place = math.floor(math.log10(error))
    leading = math.floor(math.log10(max(abs(value), error)))
    place = max(place, leading - _MOST_DIGITS + 1)
    if not -5 <= leading < 7:
        return f"{value:z.{leading - place}e}"
    return f"{value:z.{max(0, -place)}f}"


def as_text(rows: Sequence[Sequence[str]], notes: Sequence[str], problems: Sequence[str]) -> str:
    """The first row is the header. The first and last columns are words, the rest numbers."""
    rows = [[printable(cell) for cell in row] for row in rows]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    lines = [
        "  ".join([name.ljust(widths[0]), *map(str.rjust, numbers, widths[1:]), remark]).rstrip()
        for name, *numbers, remark in rows
    ]
    lines += [textwrap.fill(note, 96) for note in notes]
    if problems:
        lines.append("Problems:")
        lines += [textwrap.fill(f"- {printable(p)}", 96, subsequent_indent="  ") for p in problems]
    return "\n".join(lines)


def printable(text: str) -> str:
    """Spell out control characters, which a terminal would obey."""
    return "".join(letter if letter.isprintable() else repr(letter)[1:-1] for letter in text)
