"""Electrode tables: SimNIBS's CSV, Zeffiro's .dat, BIDS's TSV, EEGLAB's .xyz, and plain name, x, y, z."""

import math
import re
from dataclasses import dataclass, replace
from pathlib import Path

from eegmeg_fenicsx.core.cautions import warn
from eegmeg_fenicsx.core.progress import log
from eegmeg_fenicsx.io.reading import FileError
from eegmeg_fenicsx.io.table import MISSING, Row, Table, is_numeric, read_table, require_one_decimal_mark
from eegmeg_fenicsx.io.text import UNDECODED

# SimNIBS's row types, and their roles here.
_ROLES = {
    "electrode": "electrode",
    "referenceelectrode": "reference",
    "fiducial": "fiducial",
    "generic": "other",
    "coilpos": "other",
}
_HEADINGS = {
    "x": r"(pos|position|coord|loc)?x(pos|position|coord|coordinate)?",
    "y": r"(pos|position|coord|loc)?y(pos|position|coord|coordinate)?",
    "z": r"(pos|position|coord|loc)?z(pos|position|coord|coordinate)?",
    "name": r"(ch|chan|channel|electrode|sensor)?(name|label)s?|channel|electrode|sensor|site",
    "type": r"type|kind",
    "radius": r"(outer)?radius",
    "inner_radius": r"innerradius",
    "impedance": r"impedance",
}
_HEADING_UNIT = re.compile(r"[\s_(\[/]+(?:in )?(mm|cm|m|k?(?:ohms?|ω))[)\]]?$")
_HEAD_SHAPE = re.compile(r"headshape|headpoint|extra|hsp")
# What a spreadsheet's last rows are called.
_SUMMARY = re.compile(
    r"(grand|sub)?totals?|sum(me|a)?|mean|average|avg|median|std(ev)?|sd|min(imum)?|max(imum)?|count|centroid"
    r"|gesamt|mittelwert|moyenne|media|promedio"
)
_SIZES = ("inner_radius", "radius", "impedance")
_LAYOUTS = "name, x, y, z; x, y, z, name; SimNIBS's CSV; or Zeffiro's .dat"


@dataclass(frozen=True)
class Entry:
    """One row, in the file's own units. What the row does not give is NaN."""

    name: str
    position: tuple[float, ...]
    role: str = "electrode"
    inner_radius: float = math.nan
    radius: float = math.nan
    impedance: float = math.nan


@dataclass(frozen=True)
class ElectrodeTable:
    """The entries in the file's order, the units that its header states by column, and the other rows."""

    entries: list[Entry]
    units: dict[str, str]
    head_shape: list[tuple[float, ...]]
    unplaced: list[str]
    nose_first: bool


def read_electrode_table(path: Path) -> ElectrodeTable:
    table = read_table(path)
    header, rows = _header_and_data(path, table)
    rows = without_summaries(rows)
    columns, units = ({}, {}) if header is None else _headings(header, rows, table)
    headings = set(map(_plain, header.cells if header else ()))
    if headings & {"theta", "sphtheta"}:
        columns.pop("radius", None)  # a polar coordinate
    _refuse_split_decimals(table, rows, header)
    if header is not None and not (table.spaced and any(len(row.cells) > len(header.cells) for row in rows)):
        columns = _with_name_column(columns, rows)
        laid_out = [(row, columns) for row in rows]
    else:
        laid_out = _guessed_layouts(rows, table.spaced)
    numeric = [
        (row, column) for row, at in laid_out for key, column in at.items() if key not in ("name", "type")
    ]
    require_one_decimal_mark(numeric)
    entries: dict[str, Entry] = {}
    head_shape, unplaced = [], []
    for number, (row, at) in enumerate(laid_out, 1):
        if (entry := _entry(row, at, f"E{number}")) is None:
            continue
        if not entry.position:
            unplaced.append(entry.name)
            continue
        if _HEAD_SHAPE.fullmatch(_plain(entry.name)):
            head_shape.append(entry.position)
            continue
        if (earlier := entries.get(entry.name)) is not None:
            if earlier.position != entry.position or earlier.role == entry.role:
                raise row.error(f"the name '{entry.name}' occurs twice. Rename or remove one of the rows.")
            entry = earlier if earlier.role == "electrode" else entry
        entries[entry.name] = entry
    # Only EEGLAB has this heading, and its x points to the nose.
    return ElectrodeTable(list(entries.values()), units, head_shape, unplaced, "sphtheta" in headings)


def _plain(text: str) -> str:
    return re.sub(r"[\W_]", "", text.casefold())


def _heading(cell: str) -> tuple[str | None, str | None]:
    """Return what a heading stands for, and the unit that it states."""
    unit = _HEADING_UNIT.search(cell.casefold())
    words = _plain(cell.casefold()[: unit.start()] if unit else cell)
    return next((key for key, form in _HEADINGS.items() if re.fullmatch(form, words)), None), unit and unit[1]


def _header_and_data(path: Path, table: Table) -> tuple[Row | None, list[Row]]:
    """Leave out titles and comments, but no row that might be a damaged electrode."""
    headers = [row for row in table.rows if {"x", "y", "z"} <= {_heading(cell)[0] for cell in row.cells}]
    header = next((row for row in headers if not row.comment), None)
    rows = [row for row in table.rows if not row.comment and row not in headers]
    rows = [row for row in rows if header is None or row.line > header.line]
    first = next((row for row in rows if row.numbers() >= 3), None)
    if first is None:
        raise FileError(f"{path} has no row with three coordinates. Give an electrode table: {_LAYOUTS}.")
    if header is not None:
        return header, rows
    header = next((row for row in headers if len(row.cells) == len(first.cells)), None)

    def is_title(row: Row) -> bool:
        coordinates = [own for own, cell in zip(row.cells, first.cells, strict=False) if is_numeric(cell)]
        words = sum(cell.isalpha() and cell.lower() not in MISSING for cell in coordinates)
        damaged = any(map(is_numeric, coordinates)) and len(row.cells) >= len(first.cells) and words < 2
        return row.line < first.line and row.numbers() < 2 and not damaged

    return header, [row for row in rows if not is_title(row)]


def without_summaries(rows: list[Row]) -> list[Row]:
    kept = []
    for row in rows:
        words = [cell for cell in row.cells if cell and not is_numeric(cell)]
        if len(rows) > 1 and _SUMMARY.fullmatch(_plain("".join(words))):
            warn(f"{row.path}, line {row.line}: '{' '.join(words)}' is no electrode, so it is left out.")
        else:
            kept.append(row)
    return kept or rows


def _headings(header: Row, rows: list[Row], table: Table) -> tuple[dict[str, int], dict[str, str]]:
    cells = list(header.cells)
    if table.spaced:  # "x (mm)" was split in two
        cells = re.sub(r"\0(?=[(\[])", " ", "\0".join(cells)).split("\0")
    columns: dict[str, int] = {}
    units: dict[str, str] = {}
    # R writes no heading above its column of row names.
    shift = int(
        not table.spaced and all(len(row.cells) == len(cells) + 1 for row in rows) and _shifted(cells, rows)
    )
    for column, (key, unit) in enumerate(map(_heading, cells), shift):
        if key in columns and key in "xyz":
            raise header.error(f"two columns are headed {key}. Remove or rename one of them.")
        # Of "channel" (a number) and "name", the column of text names the electrodes.
        if key is not None and (key not in columns or is_numeric(rows[0].cell(columns[key]))):
            columns[key] = column
            units |= {key: unit} if unit else {}
    if len({units[axis] for axis in "xyz" if axis in units}) > 1:
        raise header.error("x, y and z have different units. Convert them to one.")
    return columns, units


def _shifted(headings: list[str], rows: list[Row]) -> bool:
    counted = [row.cells[0] for row in rows] == [str(number + 1) for number in range(len(rows))]
    return counted or (_heading(headings[0])[0] == "x" and not is_numeric(rows[0].cells[0]))


def _with_name_column(columns: dict[str, int], rows: list[Row]) -> dict[str, int]:
    """Under a heading that we do not know, the first spare column of text holds the names."""
    spare = [column for column in range(len(rows[0].cells)) if column not in columns.values()]
    texts = [column for column in spare if not is_numeric(rows[0].cells[column])]
    for column in texts:
        if _plain(rows[0].cells[column]) in _ROLES:
            columns = {"type": column} | columns
    names = [column for column in texts if column != columns.get("type")] or spare
    return {"name": names[0]} | columns if names and (texts or names[0] == 0) else columns


def _refuse_split_decimals(table: Table, rows: list[Row], header: Row | None) -> None:
    if table.delimiter != "," or any(
        is_numeric(c) and not c.lstrip("+-").isalnum() for r in rows for c in r.cells
    ):
        return
    for row in rows:
        if len(row.cells) > len(header.cells) if header else row.numbers() >= 6:
            raise row.error(
                "commas seem to separate both columns and decimals. Save the table with semicolons "
                "between the columns, or with decimal points."
            )


def _guessed_layouts(rows: list[Row], spaced: bool) -> list[tuple[Row, dict[str, int]]]:
    """Tell the columns from where the numbers stand."""
    if 2 * sum(_is_typed(row, spaced) for row in rows) > len(rows):
        return [_type_first(row, spaced) for row in rows]
    if _starts_with_running_number(rows):
        rows = [replace(row, cells=row.cells[1:] or ("",)) for row in rows]
    if _starts_with_position(rows):
        return [_position_first(row, spaced) for row in rows]
    same_start = len({row.cells[0] for row in rows}) < len(rows)
    return [_name_first(row, spaced, same_start) for row in rows]


def _starts_with_running_number(rows: list[Row]) -> bool:
    """Tell "1 name x y z" and EEGLAB's "1 x y z name"."""
    if all(is_numeric(row.cells[0]) and not is_numeric(row.cell(1)) for row in rows):
        return True
    counts = [re.fullmatch(r"(\d+)([.,]0*)?", row.cells[0]) for row in rows]
    if len({count[1] for count in counts if count}) < len(rows):
        return False
    # A damaged row must not change how the others are read.
    fitting = [row for row in rows if len(row.cells) >= 5 and all(map(is_numeric, row.cells[1:4]))]
    named = any(not is_numeric(row.cells[4]) for row in fitting) or rows[0].path.suffix.lower() == ".xyz"
    return named and 2 * len(fitting) > len(rows)


def _is_typed(row: Row, spaced: bool) -> bool:
    # "Electrode 1 x y z" is a name of two words.
    return _plain(row.cells[0]) in _ROLES and not (
        spaced and len(row.cells) == 5 and is_numeric(row.cells[4])
    )


def _type_first(row: Row, spaced: bool) -> tuple[Row, dict[str, int]]:
    cells = list(row.cells)
    if _plain(cells[0]) not in _ROLES:
        raise row.error(f"'{cells[0]}' is no row type. Use Electrode, ReferenceElectrode or Fiducial.")
    name = 7 if len(cells) >= 7 and all(is_numeric(cell) or not cell for cell in cells[4:7]) else 4
    if spaced:
        cells[name:] = [" ".join(cells[name:])]
    return replace(row, cells=tuple(cells)), {"type": 0, "x": 1, "y": 2, "z": 3, "name": name}


def _position_first(row: Row, spaced: bool) -> tuple[Row, dict[str, int]]:
    cells = row.cells
    sizes = cells[-3:] if len(cells) >= 6 and all(map(is_numeric, cells[-3:])) else ()
    label = cells[3 : len(cells) - len(sizes)]
    if len(label) > 1 and (not spaced or is_numeric(label[0]) or sum(map(is_numeric, label)) > 1):
        raise _unclear(row)
    columns = dict(zip(("x", "y", "z", "name", *_SIZES), range(7), strict=True))
    return replace(row, cells=(*map(row.cell, range(3)), " ".join(label), *sizes)), columns


def _name_first(row: Row, spaced: bool, same_start: bool) -> tuple[Row, dict[str, int]]:
    """`same_start` tells "EEG 001 x y z" from a name with four numbers."""
    cells = list(row.cells)
    if spaced and len(cells) > 4 and (same_start or not is_numeric(cells[1])):
        cells[:-3] = [" ".join(cells[:-3])]
    if any(map(is_numeric, cells[4:])):
        raise _unclear(row)
    return replace(row, cells=tuple(cells)), {"name": 0, "x": 1, "y": 2, "z": 3}


def _starts_with_position(rows: list[Row]) -> bool:
    starts = [row for row in rows if len(row.cells) >= 3 and all(map(is_numeric, row.cells[:3]))]
    if 2 * len(starts) < len(rows):
        return False
    if not all(row.numbers() == 4 and is_numeric(row.cell(3)) for row in starts):
        return True
    # Four numbers: the electrodes' own numbers are the column of distinct whole ones.
    first, last = (
        all(row.cells[column].isdecimal() for row in starts)
        and len({r.cells[column] for r in starts}) == len(starts)
        for column in (0, 3)
    )
    if first == last:
        raise _unclear(starts[0])
    return last


def _unclear(row: Row) -> FileError:
    return row.error(
        f"it is unclear which of its {len(row.cells)} columns are x, y and z. Add a header row that names "
        f"them, or use one of: {_LAYOUTS}."
    )


def _entry(row: Row, at: dict[str, int], fallback: str) -> Entry | None:
    name = row.cell(at.get("name")) or fallback
    role = _ROLES.get(_plain(row.cell(at.get("type"))), "electrode")
    if UNDECODED in name:
        raise row.error(f"the name '{name}' is in an unknown encoding. Save the file as UTF-8.")
    if name.count('"') % 2:
        raise row.error(f"the name '{name}' has an unmatched quote. Keep each electrode on one line.")
    if role == "other":
        log.info(f"{row.path}, line {row.line}: not an electrode, so it is left out.")
        return None
    if all(row.cell(at[axis]).lower() in MISSING for axis in "xyz"):
        return Entry(name, ())
    position = tuple(row.number(at[axis], f"{axis} of '{name}'") for axis in "xyz")
    inner, outer, impedance = (
        math.nan
        if row.cell(at.get(key)).lower() in MISSING
        else row.number(at[key], f"the {key} of '{name}'")
        for key in _SIZES
    )
    # Zeffiro's files have the two radii in either order.
    inner, outer = (outer, inner) if inner > outer else (inner, outer)
    return Entry(name, position, role, inner, outer, impedance)
