"""The words and numbers around a corner plot."""

import math
import re
from typing import Any, NamedTuple, Self

import numpy as np

from manychains.diagnostics.table import printable
from manychains.plots.panels import PLAIN_TEXT
from manychains.plots.regions import are_whole

_LINE = 22  # letters that fit under a panel
_MOST_LINES = 3
_PLAIN_POWERS = range(-2, 5)  # of ten, at which a number needs no exponent
_SHARED_DIGITS = 3  # that ticks have in common, from which they are shown less an offset
_EDGE = 0.04  # the share of an axis, at each end, where a tick's number would meet a neighbour's


class Label(NamedTuple):
    """A name, which stays as it is written, or the user's own label, which may hold `$maths$`."""

    text: str
    plain: bool

    @classmethod
    def of_name(cls, name: str) -> Self:
        """A long name is broken into lines, and loses its middle if there are too many."""
        # After a separator if there is one, and otherwise anywhere.
        line = rf".{{1,{_LINE}}}$|.{{{_LINE // 3},{_LINE - 1}}}[ _.,-]|.{{{_LINE}}}"
        lines = re.findall(line, text := printable(name))
        if len(lines) > _MOST_LINES:
            lines = [*lines[: _MOST_LINES - 1], "\N{HORIZONTAL ELLIPSIS}" + text[2 - _LINE :]]
        return cls("\n".join(lines), True)

    def within(self, before: str = "", after: str = "") -> tuple[str, dict[str, Any]]:
        """The text and Matplotlib's options for it, between two pieces that may hold maths."""
        if not self.plain:
            return before + self.text + after, {}
        if "$" not in before + after:
            return before + self.text + after, PLAIN_TEXT
        escaped = self.text.replace("$", r"\$")
        return before + escaped + after, {"parse_math": True, "usetex": False}


class Ruler(NamedTuple):
    """Ticks that read (value - offset) / 10^power, as the label then says."""

    ticks: np.ndarray
    offset: float = 0.0
    power: int = 0

    @classmethod
    def over(cls, low: float, high: float, whole: bool) -> Self:
        from matplotlib.ticker import MaxNLocator

        width, offset = high - low, 0.0
        if min(abs(low), abs(high)) > 10**_SHARED_DIGITS * width:
            offset = round((low + high) / 2, -_power_of(width) - 1)
            if not low <= offset <= high:  # the roundest number in view
                offset = round((low + high) / 2, -_power_of(width))
        power = _power_of(max(abs(low - offset), abs(high - offset)))
        power = 0 if power in _PLAIN_POWERS else power
        first, last = (
            (x - offset) / 10.0**power for x in (low + _EDGE * width, high - _EDGE * width)
        )
        fewest = 1 if whole and width < 4 else 3  # a flag has only two values
        locator = MaxNLocator(4, steps=[1, 2, 5, 10], integer=whole, min_n_ticks=fewest)
        marks = np.asarray(locator.tick_values(first, last))
        return cls(offset + marks[(marks >= first) & (marks <= last)] * 10.0**power, offset, power)

    def numbers(self) -> list[str]:
        marks = (self.ticks - self.offset) / 10.0**self.power
        if len(marks) < 2:
            return [_minus(f"{mark:z.12g}") for mark in marks]
        decimals = max(0, -_power_of(1.1 * (marks[1] - marks[0])))  # a step of 0.1 may be 0.0999
        return [_minus(f"{mark:z.{decimals}f}") for mark in marks]

    def label(self, label: Label, notes: list[str]) -> tuple[str, dict[str, Any]]:
        before = after = ""
        if self.offset:
            after = f" ${'-' if self.offset > 0 else '+'}\\,{_exactly(abs(self.offset))}$"
        if self.power:
            before, after = ("(", after + ")") if self.offset else ("", "")
            after += f" / $10^{{{self.power}}}$"
        if after and label.plain and len(label.text) > _LINE / 2:
            after = "\n" + after.lstrip()
        for note in notes:
            fits = not after and len(f"{label.text} ({note})") <= _LINE
            after += (" " if fits else "\n") + f"({note})"
        return label.within(before, after)


def quantiles_of(values: np.ndarray, interval: float) -> np.ndarray:
    """The median between the ends of the central interval. Those of integers are integers."""
    shares = [(1 - interval) / 2, 0.5, (1 + interval) / 2]
    return np.quantile(values, shares, method="inverted_cdf")


def estimate(values: np.ndarray, interval: float) -> str:
    """The median, and how far the interval reaches to either side, to two digits."""
    low, median, high = quantiles_of(values, interval)
    below, above = median - low, high - median
    if low == high:
        return f"${_exactly(median, digits=7)}$"
    widest = max(below, above)
    place = _power_of(widest) - 1
    place = max(min(place, _power_of(min(below, above) or widest)), place - 2)
    place = max(place, 0) if are_whole(values) else place
    leading = _power_of(max(abs(median), widest))
    power = leading if leading < _PLAIN_POWERS[0] or place > 2 else 0
    middle, plus, minus = (
        f"{x / 10.0**power:z.{max(power - place, 0)}f}" for x in (median, above, below)
    )
    text = f"{{{middle}}}^{{+{plus}}}_{{-{minus}}}"
    return f"${text} \\times 10^{{{power}}}$" if power else f"${text}$"


def _exactly(value: float, digits: int = 15) -> str:
    """In maths, with as few digits as it has."""
    mantissa, _, power = f"{value:.{digits - 1}e}".partition("e")
    mantissa = mantissa.rstrip("0").rstrip(".")
    if _PLAIN_POWERS[0] - 1 <= int(power) <= max(_PLAIN_POWERS[-1], len(mantissa)):
        return f"{value:z.{digits}g}"
    return ("" if mantissa == "1" else f"{mantissa} \\times ") + f"10^{{{int(power)}}}"


def _power_of(value: float) -> int:
    return math.floor(math.log10(value))


def _minus(number: str) -> str:
    from matplotlib.ticker import Formatter

    return Formatter.fix_minus(number)
