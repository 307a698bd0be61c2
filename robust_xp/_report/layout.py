"""A report's parts, laid out as plain text and as HTML."""

import html
import math
import textwrap
import unicodedata
from collections.abc import Iterable, Sequence
from dataclasses import dataclass

_WIDTH = 78


@dataclass(frozen=True)
class Report:
    title: str
    settings: dict[str, str]
    table: list[list[str]]
    """The header, then a row for each coefficient, with its name first."""
    statistics: dict[str, str]
    remarks: list[str]


def number(value: float, digits: int = 5) -> str:
    """Significant digits, so that no unit is too small or too large to read."""
    if math.isnan(value):
        return "-"
    if 10**digits <= abs(value) + 0.5 < 1e9:
        return f"{value:.0f}"
    return "0" if value == 0 else f"{value:#.{digits}g}".removesuffix(".")


def fixed(value: float, decimals: int) -> str:
    return f"{value:.{decimals}f}" if abs(value) < 1e6 else number(value, 3)


def p_value(value: float) -> str:
    return "<0.0001" if value < 0.0001 else fixed(value, 4)


def printable(text: str) -> str:
    """A name from a file must not break the line, or send codes to the terminal."""
    return "".join(repr(c)[1:-1] if unicodedata.category(c) in ("Cc", "Cs") else c for c in text)


def aligned(rows: Sequence[Sequence[str]], left: Iterable[int] = (0,)) -> list[str]:
    """Lines of cells in columns, flush right but for the columns in `left`."""
    rows, left = [[printable(cell) for cell in row] for row in rows], set(left)
    widths = [max(map(_width, column)) for column in zip(*rows, strict=True)]

    def pad(at: int, cell: str) -> str:
        gap = " " * (widths[at] - _width(cell))
        return cell + gap if at in left else gap + cell

    return ["  ".join(pad(at, cell) for at, cell in enumerate(row)).rstrip() for row in rows]


def as_text(report: Report) -> str:
    header, *body = aligned(report.table)
    rule = max(_WIDTH, len(header))
    lines = [printable(report.title), "=" * rule]
    lines += aligned(list(report.settings.items()), left=(0, 1))
    lines += ["-" * rule, *([header, *body, "-" * rule] if body else [])]
    if report.statistics:
        pairs = [[a, b, "", c, d] for a, b, c, d in _two_abreast(report.statistics)]
        lines += [*aligned(pairs, left=(0, 3)), "-" * rule]
    for remark in report.remarks:
        lines += textwrap.wrap(
            printable(remark), rule, subsequent_indent="  ", break_on_hyphens=False
        )
    return "\n".join(lines)


def as_html(report: Report) -> str:
    def row(cells: Sequence[str], headings: Iterable[int], left: Iterable[int]) -> str:
        parts = []
        for at, cell in enumerate(cells):
            tag, side = "th" if at in headings else "td", "left" if at in left else "right"
            parts.append(f'<{tag} style="text-align:{side}">{html.escape(cell)}</{tag}>')
        return f"<tr>{''.join(parts)}</tr>"

    header, *body = report.table
    coefficients = [row(cells, [0], [0]) for cells in body]
    tables = [
        [row(pair, [0], [0, 1]) for pair in report.settings.items()],
        [row(header, range(len(header)), [0]), *coefficients] if coefficients else [],
        [row(cells, [0, 2], [0, 2]) for cells in _two_abreast(report.statistics)],
    ]
    return "\n".join(
        [
            # The classes keep notebooks from reading a name with dollar signs as mathematics.
            '<div class="tex2jax_ignore mathjax_ignore">',
            f"<p><strong>{html.escape(report.title)}</strong></p>",
            *(f"<table>{''.join(rows)}</table>" for rows in tables if rows),
            *(f"<p>{html.escape(remark)}</p>" for remark in report.remarks),
            "</div>",
        ]
    )


def _two_abreast(pairs: dict[str, str]) -> list[tuple[str, str, str, str]]:
    items = list(pairs.items()) + [("", "")] * (len(pairs) % 2)
    half = len(items) // 2
    return [(*left, *right) for left, right in zip(items[:half], items[half:], strict=True)]


def _width(text: str) -> int:
    """In terminal cells: two for a wide character, none for an accent."""
    wide = sum(unicodedata.east_asian_width(c) in "WF" for c in text)
    return len(text) + wide - sum(bool(unicodedata.combining(c)) for c in text)
