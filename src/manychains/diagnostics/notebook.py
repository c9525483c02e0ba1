"""Results as HTML, for a notebook. All text is escaped, and kept from MathJax.

Styles are inline, since a notebook that is not trusted loses its style sheets. Text takes the
page's colour and tints are translucent, so light and dark themes both work.
"""

import html
from collections.abc import Sequence

import numpy as np

from manychains.diagnostics.checks.mixing import format_rhat
from manychains.diagnostics.table import printable

Rows = Sequence[Sequence[str]]

_MOST_DATA_SETS = 10
_GOOD, _BAD = "46, 160, 67", "230, 80, 50"
_CELL = "padding: 0.2em 0.6em; vertical-align: top"
_WORDS = f"{_CELL}; text-align: left; overflow-wrap: break-word"
_NAME, _REMARK = f"{_WORDS}; max-width: 20em", f"{_WORDS}; max-width: 40em"
_NUMBER = f"{_CELL}; text-align: right; white-space: nowrap"
_PROSE = "margin: 0.5em 0; max-width: 60em; text-align: left; overflow-wrap: break-word"


def report(
    heading: str, converged: bool, rows: Rows, notes: Sequence[str], problems: Sequence[str]
) -> str:
    """A verdict, its problems, and a table whose first row is the header."""
    verdict = "converged" if converged else "NOT converged"
    listed = "".join(_tag("li", problem) for problem in problems)
    warning = f'<ul style="{_PROSE}">{listed}</ul>' if problems else ""
    return _page(_banner(verdict, converged, heading, warning), rows, notes)


def report_each(
    heading: str, converged: Sequence[bool], problems: Sequence[Sequence[str]], tables: Sequence
) -> str:
    """A row for each data set. Of many, those that failed come first, and then those in doubt."""
    order = sorted(range(len(tables)), key=lambda i: (bool(converged[i]), not problems[i]))
    rows = [["data set", "converged", "highest rhat", "least ess", "problems"]]
    for index in order[:_MOST_DATA_SETS]:
        table, (first, *others) = tables[index], problems[index] or [""]
        rhat = np.fmax.reduce(table.rhat, initial=np.nan)
        ess = np.fmin.reduce(np.fmin(table.ess_bulk, table.ess_tail), initial=np.nan)
        remark = f"{first} (And {len(others)} more.)" if others else first
        passed = "yes" if converged[index] else "NO"
        rows.append([str(index), passed, format_rhat(rhat), f"{ess:.0f}", remark])
    notes = ["For the run of one data set, index the result."]
    if len(order) > _MOST_DATA_SETS:
        cut = f"{_MOST_DATA_SETS} of {len(order):,} data sets are shown, any with problems first"
        notes[0] = f"{cut}; .problems has them all. {notes[0]}"
    verdict = f"{sum(converged):,} of {len(order):,} converged"
    return _page(_banner(verdict, all(converged), heading), rows, notes)


def _page(banner: str, rows: Rows, notes: Sequence[str]) -> str:
    def line(row: Sequence[str], tag: str) -> str:
        """The first and last columns are words, the rest numbers."""
        name, *numbers, remark = row
        cells = "".join(_tag(tag, number, _NUMBER) for number in numbers)
        return f"<tr>{_tag('th', name, _NAME)}{cells}{_tag(tag, remark, _REMARK)}</tr>"

    head, body = line(rows[0], "th"), "".join(line(row, "td") for row in rows[1:])
    table = (
        '<div style="overflow-x: auto"><table style="margin: 0; table-layout: auto; '
        f'border-collapse: collapse"><thead>{head}</thead><tbody>{body}</tbody></table></div>'
    )
    after = "".join(_tag("p", note, _PROSE) for note in notes)
    return f'<div class="tex2jax_ignore mathjax_ignore">{banner}{table}{after}</div>'


def _banner(verdict: str, good: bool, heading: str, more: str = "") -> str:
    colour = _GOOD if good else _BAD
    style = (
        f"border-left: 4px solid rgb({colour}); background-color: rgba({colour}, 0.12); "
        "padding: 0.4em 0.8em; margin-bottom: 0.5em"
    )
    words = _tag("span", f"{heading}: ") + _tag("strong", verdict)
    return f'<div style="{style}">{words}{more}</div>'


def _tag(tag: str, text: str, style: str = "") -> str:
    opening = f'{tag} style="{style}"' if style else tag
    return f"<{opening}>{html.escape(printable(text))}</{tag}>"
