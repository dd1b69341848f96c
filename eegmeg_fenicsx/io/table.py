"""Tables of numbers and names, however they are delimited and whichever decimal mark they use."""

import csv
import re
from collections.abc import Sequence
from contextlib import closing
from dataclasses import dataclass, replace
from pathlib import Path

from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.text import normalized, read_text

MISSING = ("", "n/a", "na", "#n/a", "null", "none", "-")
WORKBOOKS = (".xlsx", ".xlsm")
_NUMBER = re.compile(r"[+\-−–]?(\d+([.,]\d+)?|\d+\.|[.,]\d+)([ed][+\-−]?\d+)?", re.IGNORECASE | re.ASCII)
_NOT_FINITE = re.compile(r"[+-]?(nan|inf|infinity)", re.IGNORECASE)
_COMMENT = re.compile(r"\s*(?!#(?:N/A|[A-Z/0]+[!?]))(#+|%+|//|```)")  # not a spreadsheet's error
_SPACES = " "
_LARGEST_FILE = 2e6


@dataclass(frozen=True)
class Row:
    path: Path
    line: int
    cells: tuple[str, ...]
    comment: bool = False

    def cell(self, column: int | None) -> str:
        return self.cells[column] if column is not None and column < len(self.cells) else ""

    def number(self, column: int, what: str) -> float:
        cell = self.cell(column)
        if _NUMBER.fullmatch(cell):
            value = float(cell.lower().translate(str.maketrans("−–,d", "--.e")))
            if abs(value) < 1e30:
                return value
        found = f"is '{cell}', which is not a finite number" if cell else "is missing"
        raise self.error(f"{what} {found}. Correct or remove that line.")

    def numbers(self) -> int:
        """Count the cells that stand for numbers, usable or not."""
        return sum(map(is_numeric, self.cells))

    def error(self, message: str) -> FileError:
        return FileError(f"{self.path}, line {self.line}: {message}")


@dataclass(frozen=True)
class Table:
    rows: list[Row]
    delimiter: str

    @property
    def spaced(self) -> bool:
        """Whether only spaces separate the cells, so that a name may fill several."""
        return self.delimiter == _SPACES


def is_numeric(cell: str) -> bool:
    return bool(_NUMBER.fullmatch(cell) or _NOT_FINITE.fullmatch(cell)) or cell.lower() == "n/a"


def read_table(path: Path, numbers: int = 3) -> Table:
    """Split with the delimiter that gives the most rows of so many numbers. Blank rows are left out."""
    if (size := path.stat().st_size) > _LARGEST_FILE:
        raise ValueError(f"with {size / 1e6:.0f} MB it is far too large")
    if path.suffix.lower() in WORKBOOKS:
        return _read_workbook(path)
    lines = read_text(path).split("\n")
    tables = [
        Table(_split(path, lines, delimiter), delimiter) for delimiter in ("\t", ";", ",", "|", _SPACES)
    ]
    return max(
        tables, key=lambda table: sum(row.numbers() >= numbers and not row.comment for row in table.rows)
    )


def require_one_decimal_mark(cells: list[tuple[Row, int]]) -> None:
    """Refuse a mix of 1.234 and 1,234, where one of the two marks must group thousands."""
    with_mark = [[(row, column) for row, column in cells if mark in row.cell(column)] for mark in ".,"]
    if all(with_mark):
        row, column = min(with_mark, key=len)[0]
        raise row.error(
            f"'{row.cell(column)}' is ambiguous, because the file has numbers with points and with commas. "
            "Use one decimal mark, and no thousands separator."
        )


def _split(path: Path, lines: list[str], delimiter: str) -> list[Row]:
    rows = []
    for number, line in enumerate(lines, 1):
        comment = _COMMENT.match(line)
        line = re.sub(r"[^\S\t]", " ", line[comment.end() if comment else 0 :].replace("\u200b", ""))
        if delimiter == _SPACES:
            line = line.replace("\t", " ").strip().rstrip(",;")
            # A spreadsheet reads such a line as one cell, and may quote it.
            line = re.sub(r'^"([^"]*)"$', r"\1", line)
        cells = [_bare(cell) for cell in next(csv.reader([line], delimiter=delimiter, skipinitialspace=True))]
        rows.append(Row(path, number, tuple(cells), bool(comment)))
    return _trimmed(rows)


def _read_workbook(path: Path) -> Table:
    """Read the one visible sheet that holds numbers."""
    from openpyxl import load_workbook

    tables = {}
    with closing(load_workbook(path, read_only=True, data_only=True)) as workbook:
        for sheet in workbook:
            sheet.reset_dimensions()  # some writers state a wrong size
            rows = _trimmed([_sheet_row(path, line, values) for line, values in enumerate(sheet.values, 1)])
            if sheet.sheet_state == "visible" and any(row.numbers() >= 3 for row in rows):
                tables[sheet.title] = rows
    if len(tables) > 1:
        raise FileError(
            f"{path} has numbers on the sheets {', '.join(tables)}. Save the right one by itself."
        )
    return Table(next(iter(tables.values()), []), "\t")


def _sheet_row(path: Path, line: int, values: Sequence[object]) -> Row:
    cells = ["" if value is None else _bare(normalized(str(value)).replace("\u200b", "")) for value in values]
    comment = _COMMENT.match(cells[0]) if cells and cells[0].lower() not in MISSING else None
    if comment:
        cells[0] = cells[0][comment.end() :].strip()
    return Row(path, line, tuple(cells), bool(comment))


def _trimmed(untrimmed: list[Row]) -> list[Row]:
    """Drop blank rows, and blank cells at the ends."""
    rows = []
    for row in untrimmed:
        if used := [column for column, cell in enumerate(row.cells) if cell]:
            rows.append(replace(row, cells=row.cells[: used[-1] + 1]))
    # A spreadsheet's table need not start in its first column.
    filled = [row for row in rows if sum(map(bool, row.cells)) >= 3]
    margin = min((next(i for i, cell in enumerate(row.cells) if cell) for row in filled), default=0)
    return [row if any(row.cells[:margin]) else replace(row, cells=row.cells[margin:]) for row in rows]


def _bare(cell: str) -> str:
    """Strip spaces, and the marks with which spreadsheets and MATLAB keep a cell as text."""
    cell = cell.strip()
    if wrapped := re.fullmatch(r"""="(.*)"|'(.*)'""", cell):
        return (wrapped[1] or wrapped[2] or "").strip()
    return cell[1:] if cell.startswith("'") and is_numeric(cell[1:]) else cell
