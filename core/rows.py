"""Rows of numbers in a text, however a program or a spreadsheet spelt them.

A row is known by its numbers, not by the lack of a comment mark. The separator and the decimal mark are decided once
for the whole text.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Sequence

import numpy as np

from .arrays import Real
from .errors import InputError

_COMMENT = re.compile(r"\s(?:[*#%]|//|;\s*[^\W\d]).*")
_UNITS = re.compile(r"(?<=[\d\s])(?:Hz|dB|deg|°)", re.IGNORECASE)
_STARTS = re.compile(r"""["']?[-+]?\.?\d""")
_NUMBERS = re.compile(r"""(?:[-+.,;'"\s\d]|(?<=[\d.])[eE](?=[-+]?\d))+""", re.ASCII)
_PLAIN = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None})
_REMARK = re.compile(r"""[;,\t]\s*"?[^\W\d].*""")
_NO_VALUE = re.compile(
    r"""(?<![^\s;,"])(?:[-+]?(?:nan|inf|infinity|∞)|n/?a|#[A-Z/0]+[!?]?)(?![^\s;,"])""", re.IGNORECASE
)
_SPLITS: tuple[Callable[[str], list[str]], ...] = (
    lambda line: line.split(";"),
    lambda line: line.split("\t"),
    re.compile(r"\s*,\s+|\s+").split,
    lambda line: next(csv.reader([line], skipinitialspace=True)),
)
_SPELLINGS = {
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

Cells = dict[int, list[str]]


def numeric_rows(
    lines: Sequence[str], *, skip: re.Pattern[str], order: Callable[[str], list[int]]
) -> tuple[list[int], Real]:
    """The numbers of the lines that hold two or more values, and those values. The first column must rise or fall.

    A first line that matches `skip` is no row, unless the others match it in kind. `order` gives the columns to
    take, from the line above the rows; none stands for all.
    """
    cleaned = {number: plain(line) for number, line in enumerate(lines, 1)}
    if sum(map(_is_row, cleaned.values())) < 2:  # every row may end in a column of text
        cleaned = {number: _REMARK.sub("", line) for number, line in cleaned.items()}
    rows = {number: line for number, line in cleaned.items() if _is_row(line)}
    if rows and skip.match(lines[min(rows) - 1]) and "hz" not in lines[max(rows) - 1].lower():
        del rows[min(rows)]
    if len(rows) < 2:
        raise InputError("it holds no rows of numbers. A curve has a frequency and a level in dB on each line")
    for number in (n for n in range(max(min(rows) - 1, 1), min(max(rows) + 1, len(lines)) + 1) if n not in rows):
        if _is_row(_NO_VALUE.sub("0", lines[number - 1].strip()[:1000])) and _NO_VALUE.search(lines[number - 1]):
            raise InputError(f"line {number} ({lines[number - 1].strip()[:60]!r}) lacks a value. Mend it or delete it")
        if min(rows) < number < max(rows) and _STARTS.match(cleaned[number]):
            raise InputError(f"line {number} ({lines[number - 1].strip()[:60]!r}) lies among the rows, and is none")
    columns = order(next((line for line in reversed(lines[: min(rows) - 1]) if line.strip(" \t;,")), ""))
    failures = []
    for split in _SPLITS:
        cells = {number: _trimmed(split(line)) for number, line in rows.items()}
        readings = {mark: _read(cells, mark, columns) for mark in _SPELLINGS}
        if good := {mark: values for mark, values in readings.items() if isinstance(values, np.ndarray)}:
            return list(rows), _one_reading(good, cells, by_commas=split is _SPLITS[-1])
        failures += [failure for failure in readings.values() if isinstance(failure, tuple)]
    number, _, cause = max(failures)  # of the spelling that got furthest
    raise InputError(f"line {number} ({lines[number - 1].strip()[:60]!r}) {cause}")


def in_ascii(line: str) -> str:
    """A line with plain digits, signs and spaces."""
    return unicodedata.normalize("NFKC", line[:1000]).translate(_PLAIN).strip()


def plain(line: str) -> str:
    """The same, without its units, its comment and the empty cells at its end."""
    return _UNITS.sub("", _COMMENT.sub("", in_ascii(line))).strip().rstrip(",; \t")


def _is_row(line: str) -> bool:
    return bool(_STARTS.match(line.removeprefix(",")) and _NUMBERS.fullmatch(line)) and bool(
        re.search(r"""[\d.]["']?[,;\s]+["']?[-+]?[.,]?\d""", line)
    )


def _trimmed(cells: list[str]) -> list[str]:
    cells = [cell.strip().strip("\"'").strip() for cell in cells]
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _read(cells: Cells, mark: str, columns: list[int]) -> Real | tuple[int, int, str]:
    """The values with this decimal mark; or the first line that cannot be read, how nearly it can, and why not."""
    width, values = len(next(iter(cells.values()))), []
    for number, row in cells.items():
        if len(row) < 2 or not all(_SPELLINGS[mark].fullmatch(cell) for cell in row):
            if len(row) > 1 and all(any(form.fullmatch(cell) for form in _SPELLINGS.values()) for cell in row):
                return number, 1, "has another decimal mark than the values before. Use points or commas throughout"
            return number, 0, "is not spelt like the rows of a curve, or like those before it"
        if len(row) != width:
            return number, 2, f"has {len(row)} values, and the first row has {width}"
        values.append([float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(mark, ".")) for cell in row])
    table = np.array(values)[:, columns if columns and max(columns) < width else slice(None)]
    steps = np.diff(table[:, 0]) * np.sign(np.sum(np.sign(np.diff(table[:, 0]))) or 1)
    if not np.isfinite(table).all():
        return list(cells)[int(np.isfinite(table).all(axis=-1).argmin())], 3, "holds a number that is too large"
    if (steps < 0).any():
        return list(cells)[int((steps < 0).argmax()) + 1], 3, "breaks the order of the frequencies. Keep one curve"
    return table


def _one_reading(readings: dict[str, Real], cells: Cells, *, by_commas: bool) -> Real:
    commas = [(number, cell) for number, row in cells.items() for cell in row if "," in cell]
    if commas and len(readings) > 1:
        raise InputError(
            f"line {commas[0][0]}: {commas[0][1]!r} may have a decimal comma or a thousands separator. "
            "Save the file with decimal points and no separators"
        )
    table = next(iter(readings.values()))
    if by_commas and table.shape[1] > 2 and not any(re.search("[.,]", cell) for row in cells.values() for cell in row):
        raise InputError(
            f"line {min(cells)}: its commas may be decimal commas or separators. Save the file with tabs or semicolons"
        )
    return table
