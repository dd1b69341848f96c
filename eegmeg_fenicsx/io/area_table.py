"""The table that gives the numbers of an atlas their names."""

import csv
import re
from pathlib import Path
from statistics import median

from eegmeg_fenicsx.io.reading import reading
from eegmeg_fenicsx.io.text import UNDECODED, read_text

_NAME_COLUMNS = ("name", "label", "region", "roi name", "area")
_NUMBER_COLUMNS = ("index", "id", "number", "value", "roi label", "label")
_LONGEST_CODE = 6
_COLOUR = re.compile(r"#[\da-fA-F]{6,8}")
_WHOLE = re.compile(r"(\d+)([.,]0*)?", re.ASCII)
# A colour, or the code that MRIcron's tables give after the name.
_AFTER_THE_NAME = re.compile(r"(\s+[\d.]+){3,}\s*$|(?<=_[LR])\s+\d+\s*$")


def read_area_names(path: Path) -> dict[int, str]:
    """Read rows that start with a number and a name, or the columns that a header calls so."""
    with reading(path, "the names of an atlas's areas", "Give each area one row with its number and name."):
        lines = [line for line in read_text(path).split("\n") if line.strip()]
        delimited = (
            _pairs(list(csv.reader(lines, delimiter=each, skipinitialspace=True))) for each in "\t;,|"
        )
        spaced = _pairs([_AFTER_THE_NAME.sub("", line).split(maxsplit=1) for line in lines])
        names: dict[int, str] = {}
        # Of equally good readings the first wins, since spaces also stand within names.
        for number, name in max(*delimited, spaced, _pairs([line.split() for line in lines]), key=len):
            if UNDECODED in name:
                raise ValueError(f"the name of area {number} is not in UTF-8")
            if names.setdefault(number, name) != name:
                raise ValueError(f"{number} is both '{names[number]}' and '{name}'")
        if not names:
            raise ValueError("no row has a number and a name")
    return names


def _pairs(rows: list[list[str]]) -> list[tuple[int, str]]:
    rows = [[cell.strip().strip('"') for cell in row] for row in rows]
    number, name = _columns(rows)
    return [
        (int(whole[1]), row[name])
        for row in rows
        if len(row) > max(name, number) and (whole := _WHOLE.fullmatch(row[number])) and row[name]
    ]


def _columns(rows: list[list[str]]) -> tuple[int, int]:
    """Return the column of the numbers and that of the names, by the header or else by the first entry."""
    for row in rows:
        titles = [cell.lower().lstrip("# ").replace("_", " ") for cell in row]
        numbers = [column for column, cell in enumerate(row) if _WHOLE.fullmatch(cell)]
        words = [column for column, cell in enumerate(row) if re.search(r"[^\W\d]", cell)]
        if numbers and words:
            return numbers[0], _spelled_out(rows, words)
        for name in (titles.index(title) for title in _NAME_COLUMNS if title in titles):
            for number in (titles.index(title) for title in _NUMBER_COLUMNS if title in titles):
                if number != name:
                    return number, name
    return 0, 1


def _spelled_out(rows: list[list[str]], columns: list[int]) -> int:
    """Pass over a first column of short codes, if a later one has a longer name for each area."""
    cells = {column: [row[column] for row in rows if len(row) > columns[-1]] for column in columns}
    lengths = {column: median(map(len, each)) for column, each in cells.items()}
    if lengths[columns[0]] > _LONGEST_CODE:
        return columns[0]
    names = (
        column
        for column, each in cells.items()
        if lengths[column] > _LONGEST_CODE and len(set(each)) == len(each) and not _COLOUR.fullmatch(each[-1])
    )
    return next(names, columns[0])
