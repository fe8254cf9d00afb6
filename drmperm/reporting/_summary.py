"""Summaries and tables as text, HTML, LaTeX or CSV, and the repr of results.

They extend statsmodels' Summary and SimpleTable. Labels stay text in every format.
"""

import csv
import html
import io
import re
import textwrap
from abc import abstractmethod
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby
from typing import Any

import pandas as pd
from statsmodels.iolib import summary
from statsmodels.iolib.table import SimpleTable

from drmperm._utils.notes import Note
from drmperm._utils.saving import PicklesPublicly
from drmperm.exceptions import InputError

_WIDTH = 78
_LATEX = str.maketrans(
    {character: "\\" + character for character in "&%$#_{}"}
    # After a line break, [ and * would be read as its options.
    | {character: "{" + character + "}" for character in "[]*"}
    | {
        "\\": r"\textbackslash{}",
        "^": r"\textasciicircum{}",
        "~": r"\textasciitilde{}",
        "<": r"\textless{}",
        ">": r"\textgreater{}",
        "|": r"\textbar{}",
    }
)
# A number as tables show it: -1.5e-07, +2.10%, -3.25***.
_SIGNED_NUMBER = re.compile(r"[+-](inf|[\d.]+(e[+-]?\d+)?)%?\**")
_AT_POINT = re.compile(r"(\(?-?\d+)(\.\d+[*)]*|[*)]*)")
_STARRED = re.compile(r"(-?)([\d.]+)(\**)")
_INTERVAL = re.compile(r"\[[-+\w.]+, [-+\w.]+\]")
# A table of more characters may be wider than a page. graphicx then shrinks it.
_NARROW = 60
_SHRINK = (
    r"\providecommand{\resizebox}[3]{#3}",
    r"\resizebox{\ifdim\width>\linewidth\linewidth\else\width\fi}{!}{%",
)
_SIDES = {
    "l": ("left", str.ljust),
    "r": ("right", str.rjust),
    "c": ("center", str.center),
}


def _on_points(cells: Sequence[str]) -> list[str]:
    """Pad the numbers among some cells, so that their decimal points are in line."""
    matches = [_AT_POINT.fullmatch(cell) for cell in cells]
    left, right = (max((len(m[k]) for m in matches if m), default=0) for k in (1, 2))
    return [
        m[1].rjust(left) + m[2].ljust(right) if m else cell
        for cell, m in zip(cells, matches, strict=True)
    ]


def _one_line(text: str) -> str:
    return re.sub(r"[\x00-\x1f\x7f]", " ", text)


def _latex(text: str) -> str:
    """Escape text for LaTeX, with <= and ~ between spaces set as mathematics."""
    escaped = re.sub(r"-(?=-)", "-{}", text.translate(_LATEX))
    escaped = escaped.replace(r" \textless{}= ", r" $\le$ ")
    return escaped.replace(r" \textasciitilde{} ", r" $\sim$ ")


def _latex_number(text: str) -> str:
    """Set a number with a true minus sign, and with stars that take no width."""
    if _INTERVAL.fullmatch(text):
        return re.sub(r"(?<!e)-", "$-$", _latex(text))
    if not (match := _STARRED.fullmatch(text.strip())):
        return _latex(text).replace(" - ", " $-$ ")
    minus, digits, stars = match.groups()
    text = f"$-${digits}" if minus else digits
    return rf"{text}\rlap{{$^{{{stars}}}$}}" if stars else text


def _inert(cell: str) -> str:
    """Keep a spreadsheet from running a cell as a formula."""
    active = cell.lstrip().startswith(("=", "+", "-", "@"))
    return "'" + cell if active and not _SIGNED_NUMBER.fullmatch(cell) else cell


def _csv(rows: Iterable[Sequence[str]]) -> str:
    buffer = io.StringIO()
    csv.writer(buffer, lineterminator="\n").writerows(map(_inert, row) for row in rows)
    return buffer.getvalue()


def _contents(table: Any) -> tuple[str, list[list[str]], list[str]]:
    """Return the title, the rows and the headers that a SimpleTable has now."""
    rows = [[_one_line(str(cell.data)) for cell in row] for row in table]
    width = max(map(len, rows))
    rows = [row + [""] * (width - len(row)) for row in rows]
    headers = rows.pop(0) if table[0].datatype == "header" else []
    return getattr(table, "title", "") or "", rows, headers


class Table(PicklesPublicly, SimpleTable):
    """A titled table of text.

    ``align`` has an l, an r or a c for each column; further columns get r. In text, the
    numbers of a centred column have their decimal points in line. For a part of a
    larger table, ``part_of`` has the title of the whole, the header of the column that
    labels the parts, and this part's label.
    """

    _public_module = "drmperm.reporting"

    def __init__(
        self,
        title: str,
        rows: Iterable[Sequence[str]],
        headers: Sequence[str] = (),
        align: str = "l",
        part_of: tuple[str, str, str] | None = None,
    ) -> None:
        self._sides = align
        self.part_of = part_of
        lines = [list(row) for row in rows]
        super().__init__(lines, list(map(_one_line, headers)) or None, title=title)

    @classmethod
    def of(cls, table: SimpleTable) -> "Table":
        """Convert a statsmodels SimpleTable to a Table, unless it is one."""
        return table if isinstance(table, Table) else cls(*_contents(table))

    @classmethod
    def joined(cls, parts: Sequence["Table"]) -> "Table":
        """Stack the parts of one table, with a first column for the parts' labels."""
        first = parts[0]
        assert first.part_of is not None
        title, header, _ = first.part_of
        rows = [[p.part_of[2], *row] for p in parts if p.part_of for row in p._rows]
        return cls(title, rows, [header, *first._headers], "l" + first._align)

    # These read the table anew each time, so that a user's edits show.
    @property
    def _title(self) -> str:
        return _one_line(str(self.title or ""))

    @property
    def _headers(self) -> list[str]:
        return _contents(self[:1])[2]

    @property
    def _rows(self) -> list[list[str]]:
        return _contents(self)[1]

    @property
    def _align(self) -> str:
        return self._sides.ljust(len(self[0]), "r")[: len(self[0])]

    def _all_rows(self) -> list[list[str]]:
        return ([self._headers] if self._headers else []) + self._rows

    def _escaped(self, escape: Callable[[str], str]) -> SimpleTable:
        """Return a SimpleTable of escaped text, which takes statsmodels' options."""
        rows = [list(map(escape, row)) for row in self._rows]
        headers = list(map(escape, self._headers)) or None
        return SimpleTable(rows, headers, title=escape(self._title))

    def as_text(self, width: int = _WIDTH, **fmt_dict: Any) -> str:
        """Return plain text, at least ``width`` characters wide."""
        if fmt_dict:
            return self._escaped(str).as_text(**fmt_dict)
        align = self._align
        columns = [
            _on_points(column) if side == "c" else column
            for column, side in zip(
                zip(*self._all_rows(), strict=True), align, strict=True
            )
        ]
        widths = [max(map(len, column)) for column in columns]
        width = max(width, sum(widths) + 2 * (len(widths) - 1))
        gap, spare = divmod(width - sum(widths), max(len(widths) - 1, 1))
        widths[0] += spare
        lines = [
            (" " * gap).join(
                _SIDES[side][1](cell, size)
                for cell, size, side in zip(row, widths, align, strict=True)
            )
            for row in zip(*columns, strict=True)
        ]
        if self._headers:
            lines.insert(1, "-" * width)
        lines = [self._title.center(width), "=" * width, *lines, "=" * width]
        return "\n".join(line.rstrip() for line in lines)

    def as_html(self, **fmt_dict: Any) -> str:
        """Return an HTML table."""
        if fmt_dict:
            return self._escaped(html.escape).as_html(**fmt_dict)
        align = self._align

        def line(row: Sequence[str], tag: str) -> str:
            cells = (
                f'<{tag} style="text-align: {_SIDES[side][0]}">'
                f"{html.escape(cell)}</{tag}>"
                for cell, side in zip(row, align, strict=True)
            )
            return f"<tr>{''.join(cells)}</tr>"

        return "\n".join(
            [
                # These classes keep a notebook from reading "$a$" as mathematics.
                '<table class="simpletable tex2jax_ignore mathjax_ignore">',
                f"<caption>{html.escape(self._title)}</caption>",
                *([line(self._headers, "th")] if self._headers else []),
                *(line(row, "td") for row in self._rows),
                "</table>",
            ]
        )

    def as_latex_tabular(self, center: bool = True, **fmt_dict: Any) -> str:
        """Return a LaTeX tabular; it needs the booktabs package."""
        if fmt_dict:
            return self._escaped(_latex).as_latex_tabular(center, **fmt_dict)
        lines = [*self._latex_title(), *self._tabular()]
        if center:
            lines = [r"\begin{center}\footnotesize", *lines, r"\end{center}"]
        return "\n".join(lines)

    def _latex_title(self) -> list[str]:
        title = rf"\textbf{{{_latex(self._title)}}}\par\nopagebreak\smallskip"
        return [title] if self._title else []

    def _tabular(self) -> list[str]:
        """Return the lines of a LaTeX tabular, which shrinks to fit the page."""
        writers = [_latex if side == "l" else _latex_number for side in self._align]
        lines = [
            " & ".join(write(cell) for write, cell in zip(writers, row, strict=False))
            + r" \\"
            for row in self._all_rows()
        ]
        if self._headers:
            lines.insert(1, r"\midrule")
        columns = self._align
        if any(r"\rlap" in line for line in lines):  # The stars need room on the right.
            columns = columns.replace("c", r"c@{\hspace{2.2em}}")
        lines = [
            rf"\begin{{tabular}}{{{columns}}}",
            r"\toprule",
            *lines,
            r"\bottomrule",
            r"\end{tabular}",
        ]
        if len(self.as_text(0).splitlines()[1]) <= _NARROW:
            return lines
        return [r"{" + _SHRINK[0], _SHRINK[1], *lines[:-1], lines[-1] + "}}"]

    def as_csv(self, **fmt_dict: Any) -> str:
        """Return CSV that a spreadsheet will not run."""
        if fmt_dict:
            return self._escaped(_inert).as_csv(**fmt_dict)
        return _csv([[self._title], *self._all_rows()])

    def _repr_html_(self) -> str:
        return self.as_html()

    def _repr_latex_(self) -> str:
        return self.as_latex_tabular()

    def __getstate__(self) -> tuple[Any, ...]:
        return self._title, self._rows, self._headers, self._align, self.part_of

    def __setstate__(self, state: tuple[Any, ...]) -> None:
        Table.__init__(self, *state)

    def __copy__(self) -> "Table":
        return Table(*self.__getstate__())


def facts(title: str, items: Sequence[tuple[str, str]]) -> Table:
    """Lay out named values in two columns, as statsmodels heads its summaries."""
    cells = [[f"{name}:", value] for name, value in items]
    cells += [["", ""]] * (len(cells) % 2)
    half = len(cells) // 2
    rows = [a + b for a, b in zip(cells[:half], cells[half:], strict=True)]
    return Table(title, rows, align="lrlr")


class Summary(PicklesPublicly, summary.Summary):
    """Tables followed by notes, as text, HTML, LaTeX or CSV."""

    _public_module = "drmperm.reporting"

    def __init__(self, tables: Sequence[Table], notes: Sequence[str | Note]) -> None:
        super().__init__()
        self.tables = list(tables)
        self.add_extra_txt(list(dict.fromkeys(_one_line(str(note)) for note in notes)))

    def _shown(self) -> list[Table]:
        """Return the tables to print, with consecutive parts of one table joined."""

        def whole(table: Table) -> Any:
            return (table.part_of[:2], table._headers) if table.part_of else id(table)

        tables = []
        for _, run in groupby(map(Table.of, self.tables), whole):
            parts = list(run)
            tables += (
                [Table.joined(parts)] if parts[-1].part_of and parts[1:] else parts
            )
        return tables

    def _notes(self) -> list[str]:
        return self.extra_txt.splitlines() if self.extra_txt else []

    def as_text(self) -> str:
        """Return the summary as plain text."""
        width = max(len(table.as_text().splitlines()[1]) for table in self._shown())
        notes = [
            textwrap.fill(note, width, subsequent_indent="  ", break_on_hyphens=False)
            for note in self._notes()
        ]
        tables = [table.as_text(width) for table in self._shown()]
        return "\n\n".join([*tables, "\n".join(notes)]).rstrip()

    def as_html(self) -> str:
        """Return the summary as HTML."""
        notes = [
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(note)}</p>'
            for note in self._notes()
        ]
        return "\n".join([table.as_html() for table in self._shown()] + notes)

    def as_latex(self, caption: str | None = None, label: str | None = None) -> str:
        """Return the summary as LaTeX.

        It needs the booktabs package. With graphicx, a wide table shrinks to the page.

        Parameters
        ----------
        caption : str, optional
            With this or a label, it is one ``table`` float, with its notes. The caption
            is plain text, and takes the place of the first title.
        label : str, optional
            The key by which the document refers to it.

        Returns
        -------
        str
        """
        tables, notes = self._shown(), list(map(_latex, self._notes()))
        if caption is None and label is None:
            notes = [rf"\noindent {note}" for note in notes]
            return "\n\n".join([table.as_latex_tabular() for table in tables] + notes)
        if label is not None and not re.fullmatch(r"[\w:./ -]+", str(label)):
            raise InputError(
                f"label={label!r} is no key for LaTeX. Use letters, digits and "
                "punctuation as in 'tab:wages'."
            )
        caption = tables[0]._title if caption is None else _one_line(str(caption))
        lines = [
            r"\begin{table}[htbp]",
            r"\centering",
            rf"\caption{{{_latex(caption)}}}",
        ]
        if label is not None:
            lines.append(rf"\label{{{label}}}")
        lines.append(r"\smallskip\footnotesize")
        for number, table in enumerate(tables):
            lines += table._latex_title() if number else []
            lines += [*table._tabular(), r"\par\medskip"]
        if notes:
            lines += [r"\begin{minipage}{\linewidth}", *notes, r"\end{minipage}"]
        return "\n".join([*lines, r"\end{table}"])

    def as_csv(self) -> str:
        """Return the summary as CSV."""
        notes = _csv([note] for note in self._notes())
        return "\n".join([table.as_csv() for table in self._shown()] + [notes])

    def __repr__(self) -> str:
        return self.as_text()


# --------------------------------------------------------------------------------------
# How results show themselves, at a prompt and in a notebook.


# Show every column in full, and keep a notebook from reading "$a$" as mathematics.
_OPTIONS = (
    *("display.max_columns", None, "display.max_colwidth", None),
    *("display.html.use_mathjax", False, "display.notebook_repr_html", True),
)


class ShownAsTable:
    """Results whose ``repr`` is a line of text and a table."""

    @abstractmethod
    def _shown(self) -> tuple[str, pd.DataFrame]:
        """Return the line and the table."""

    def __repr__(self) -> str:
        heading, table = self._shown()
        with pd.option_context(*_OPTIONS):
            return f"{heading}\n{table!r}"

    def _repr_html_(self) -> str:
        heading, table = self._shown()
        with pd.option_context(*_OPTIONS):
            body = table._repr_html_()
        return (
            f'<p class="tex2jax_ignore mathjax_ignore">{html.escape(heading)}</p>{body}'
        )
