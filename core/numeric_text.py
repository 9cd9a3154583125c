"""Reading rows of numbers from text, however a measurement program or a spreadsheet wrote them.

Real files have comments after `*`, `#`, `;` or `%`, bare headers, text after the data, units behind the numbers, and
decimal commas. So a data row is recognised by its numbers, not by the lack of a comment mark. The column separator and
the decimal mark are then decided once for the whole text, by trying each pair until one reads every row. Text that
can be read in two ways, such as `1,200`, is refused and never guessed at.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Real
from .errors import InputError

_COMMENT = re.compile(r"\s(?:[*#%]|//|;\s*[^\W\d]).*")  # after a space: *, #, %, // or a semicolon before a letter
_UNITS = re.compile(r"(?<=[\d\s])(?:Hz|dB|deg|°)", re.IGNORECASE)
_STARTS_WITH_NUMBER = re.compile(r"""["']?[-+]?\.?\d""")
_ONLY_NUMBERS = re.compile(r"""(?:[-+.,;'"\s\d]|(?<=[\d.])[eE](?=[-+]?\d))+""", re.ASCII)
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None})  # minus, dash, quote, BOM
_TEXT_COLUMN = re.compile(r"""[;,\t]\s*"?[^\W\d].*""")  # the first cell that begins with a letter, and all after it
_MISSING_VALUE = re.compile(
    r"""(?<![^\s;,"])(?:[-+]?(?:nan|inf|infinity|∞)|n/?a|#[A-Z/0]+[!?]?)(?![^\s;,"])""", re.IGNORECASE
)
_SPLITTERS: tuple[Callable[[str], list[str]], ...] = (  # the column separators, in the order in which they are tried
    lambda line: line.split(";"),
    lambda line: line.split("\t"),
    re.compile(r"\s*,\s+|\s+").split,
    lambda line: next(csv.reader([line], skipinitialspace=True)),
)
_NUMBER_FORMATS = {  # by decimal mark; the other mark, a space or an apostrophe may group the thousands
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

_MAX_LINE = 1000  # characters that are looked at: no data row is longer, and the patterns stay fast

Cells = dict[int, list[str]]  # by line number


class _Failure(NamedTuple):
    """Why one separator and decimal mark cannot read the rows. The largest failure is the attempt that got furthest."""

    line_number: int
    checks_passed: int
    cause: str


def numeric_rows(
    lines: Sequence[str], *, skip: re.Pattern[str], order: Callable[[str], list[int]]
) -> tuple[list[int], Real]:
    """Find the lines that hold two or more numbers, and parse them. Their first column must rise or fall.

    Parameters
    ----------
    lines : sequence of str
        The text.
    skip : pattern
        A header line that looks like a row, such as Dayton's "1000Hz -41.1". It is left out if it comes first,
        unless the last row names hertz too.
    order : callable
        Given the line above the rows, it returns the indices of the columns to take, or none to take all.

    Returns
    -------
    line_numbers : list of int
        Of the rows, counted from 1.
    values : ndarray
        The numbers, as (rows, columns).
    """
    rows = _data_rows(lines, skip)
    columns = order(next((line for line in reversed(lines[: min(rows) - 1]) if line.strip(" \t;,")), ""))
    failures = []
    for split in _SPLITTERS:
        cells = {number: _trimmed(split(line)) for number, line in rows.items()}
        readings = {mark: _parse_cells(cells, mark, columns) for mark in _NUMBER_FORMATS}
        if tables := [reading for reading in readings.values() if isinstance(reading, np.ndarray)]:
            _require_unambiguous(tables, cells, by_commas=split is _SPLITTERS[-1])
            return list(rows), tables[0]
        failures += [reading for reading in readings.values() if isinstance(reading, _Failure)]
    raise line_error(lines, max(failures).line_number, max(failures).cause)


def line_error(lines: Sequence[str], number: int, cause: str) -> InputError:
    """Return an error that quotes the line with this number, counted from 1, and goes on with `cause`."""
    return InputError(f"line {number} ({lines[number - 1].strip()[:60]!r}) {cause}")


def _data_rows(lines: Sequence[str], skip: re.Pattern[str]) -> dict[int, str]:
    """Return the numeric part of each data row by its line number, and refuse a damaged row among or beside them."""
    cleaned = {number: numeric_part(line) for number, line in enumerate(lines, 1)}
    if sum(map(_is_row, cleaned.values())) < 2:  # every row may end in a column of text
        cleaned = {number: _TEXT_COLUMN.sub("", line) for number, line in cleaned.items()}
    rows = {number: line for number, line in cleaned.items() if _is_row(line)}
    if rows and skip.match(lines[min(rows) - 1]) and "hz" not in lines[max(rows) - 1].lower():
        del rows[min(rows)]
    if len(rows) < 2:
        raise InputError("it holds no rows of numbers. A curve has a frequency and a level in dB on each line")
    for number in (n for n in range(max(min(rows) - 1, 1), min(max(rows) + 1, len(lines)) + 1) if n not in rows):
        line = lines[number - 1]
        if _is_row(_MISSING_VALUE.sub("0", line.strip()[:_MAX_LINE])) and _MISSING_VALUE.search(line):
            raise line_error(lines, number, "lacks a value. Fill it in, or delete the line")
        if min(rows) < number < max(rows) and _STARTS_WITH_NUMBER.match(cleaned[number]):
            raise line_error(lines, number, "lies among the rows, and is none")
    return rows


def in_ascii(line: str) -> str:
    """Replace typographic digits, minus signs and spaces in a line with their ASCII forms."""
    return unicodedata.normalize("NFKC", line[:_MAX_LINE]).translate(_TO_ASCII).strip()


def numeric_part(line: str) -> str:
    """Return a line in ASCII, without its units, its comment and the empty cells at its end."""
    return _UNITS.sub("", _COMMENT.sub("", in_ascii(line))).strip().rstrip(",; \t")


def _is_row(line: str) -> bool:
    """Tell whether a cleaned line holds two or more numbers and nothing else."""
    only_numbers = _STARTS_WITH_NUMBER.match(line.removeprefix(",")) and _ONLY_NUMBERS.fullmatch(line)
    return bool(only_numbers and re.search(r"""[\d.]["']?[,;\s]+["']?[-+]?[.,]?\d""", line))


def _trimmed(cells: list[str]) -> list[str]:
    """Strip the cells of spaces and quotes, and drop the empty ones at the end of the row."""
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _parse_cells(cells: Cells, mark: str, columns: list[int]) -> Real | _Failure:
    """Parse the cells with `mark` as the decimal mark, or say at which line that fails, and why."""
    width = len(next(iter(cells.values())))
    values = []
    for number, row in cells.items():
        if len(row) < 2 or not all(map(_NUMBER_FORMATS[mark].fullmatch, row)):
            if len(row) < 2 or not all(any(form.fullmatch(cell) for form in _NUMBER_FORMATS.values()) for cell in row):
                return _Failure(number, 0, "is not spelt like the rows of a curve, or like those before it")
            cause = "has another decimal mark than the values before. Use points or commas throughout"
            return _Failure(number, 1, cause)
        if len(row) != width:
            return _Failure(number, 2, f"has {len(row)} values, and the first row has {width}")
        values.append([float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(mark, ".")) for cell in row])
    table = np.array(values)[:, columns if columns and max(columns) < width else slice(None)]
    if not np.isfinite(table).all():
        return _Failure(list(cells)[np.isfinite(table).all(axis=-1).argmin()], 3, "holds a number that is too large")
    steps = np.diff(table[:, 0])
    backwards = np.sign(steps) * (np.sum(np.sign(steps)) or 1) < 0  # against the direction of most steps
    if backwards.any():
        return _Failure(list(cells)[backwards.argmax() + 1], 3, "breaks the order of the frequencies. Keep one curve")
    return table


def _require_unambiguous(tables: list[Real], cells: Cells, *, by_commas: bool) -> None:
    """Raise InputError if the commas could mean two things. `tables` has a reading for each decimal mark that works."""
    commas = [(number, cell) for number, row in cells.items() for cell in row if "," in cell]
    if commas and len(tables) > 1:
        raise InputError(
            f"line {commas[0][0]}: {commas[0][1]!r} may have a decimal comma or a thousands separator. "
            "Save the file with decimal points and no separators"
        )
    whole_numbers = not any(re.search("[.,]", cell) for row in cells.values() for cell in row)
    if by_commas and whole_numbers and tables[0].shape[1] > 2:
        raise InputError(
            f"line {min(cells)}: its commas may be decimal commas or separators. Save the file with tabs or semicolons"
        )
