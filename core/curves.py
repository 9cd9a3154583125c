"""Frequency-response text files.

Rows of numbers in a text, however a program or a spreadsheet spelt them.

A row is known by its numbers, not by the lack of a comment mark. The separator and the decimal mark are decided once
for the whole text.
"""

import csv
import os
import re
import unicodedata
from collections.abc import Callable, Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from .arrays import Complex, Real, magnitude_db
from .errors import InputError
from .files import read_text, reading, write_text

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


_SENSITIVITY = re.compile(r"^\W*1000\s*Hz[\s;,\"]+(-\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s;,\"]*$", re.IGNORECASE)
_IN_KILOHERTZ = re.compile(r"^\W*(f|freq\w*\.?)?[\s_/(\[]*(in )?kHz\b", re.IGNORECASE)
_NAMES = (r"freq|hz\b", r"level|mag|spl|gain|ampl|pegel|db\b", r"phase|deg|grad|°")
_WIDEST_DB = 400


@dataclass(frozen=True)
class Curve:
    """Levels, and perhaps phases, at rising frequencies. `header` is the text above them in their file."""

    frequencies_hz: Real
    levels_db: Real
    phases_deg: Real | None = None
    _: KW_ONLY
    header: tuple[str, ...] = ()

    @property
    def sensitivity_db(self) -> float | None:
        """In dB re 1 V/Pa, where the header states it as Dayton's do. miniDSP's Sens Factor has no agreed reference."""
        stated = (_SENSITIVITY.match(in_ascii(line)) for line in self.header)
        return next((float(match[1].replace(",", ".")) for match in stated if match), None)

    def response(self, frequencies_hz: Real) -> Complex:
        """The complex gain, interpolated over log frequency. Beyond its ends the curve keeps its last value."""
        at, known = np.log(np.maximum(frequencies_hz, self.frequencies_hz[0])), np.log(self.frequencies_hz)
        turns = 0.0 if self.phases_deg is None else np.interp(at, known, np.unwrap(np.radians(self.phases_deg)))
        return np.asarray(10 ** (np.interp(at, known, self.levels_db) / 20) * np.exp(1j * turns), dtype=np.complex128)


def read_curve(path: str | os.PathLike[str]) -> Curve:
    """Read rows of Hz, dB and perhaps degrees: a microphone's calibration, an FRD file or REW's export."""
    with reading(Path(path)):
        # Only the comments can be other than ASCII, so the code page need not be the right one.
        lines = read_text(Path(path), fallback="cp1252").split("\n")
        numbers, rows = numeric_rows(lines, skip=_SENSITIVITY, order=_named_columns)
        header = tuple(line.strip() for line in lines[: numbers[0] - 1] if line.strip())
        if (wild := (np.abs(rows[:, 1]) > _WIDEST_DB) | (rows[:, 0] < 0)).any():
            number = numbers[int(wild.argmax())]
            raise InputError(f"line {number} ({lines[number - 1].strip()!r}) is no frequency with a level in dB")
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        rows = rows[rows[:, 0] > 0]
        if len(rows) < 2:
            raise InputError("a curve needs two or more frequencies above 0 Hz")
    scale = 1000 if header and _IN_KILOHERTZ.match(header[-1]) else 1
    return Curve(rows[:, 0] * scale, rows[:, 1], rows[:, 2] if rows.shape[1] > 2 else None, header=header)


def _named_columns(header: str) -> list[int]:
    """Where frequency, level and phase stand, if each of the header's cells names at most one of them."""
    cells = re.split(next((mark for mark in ";\t," if mark in header), r"\s+(?![(\[])"), header.lower().lstrip("*#%; "))
    places = [[index for index, cell in enumerate(cells) if re.search(name, cell)] for name in _NAMES]
    found = [index for own in places for index in own]
    clear = len(places[0]) == len(places[1]) == 1 and len(places[2]) <= 1 and len(set(found)) == len(found)
    # A sentence may hold these words too. A header begins with a column's name, and has few others.
    return found if clear and min(found) == 0 and len(cells) <= len(found) + 1 and not re.search(r"\d", header) else []


def write_frd(path: Path, frequencies_hz: Real, response: Complex, comments: Sequence[str]) -> None:
    """Write `*` comments, and then rows of Hz, dB and degrees separated by tabs."""
    phases_deg = np.angle(response, deg=True)
    write_curve(path, Curve(frequencies_hz, magnitude_db(response), phases_deg, header=tuple(comments)))


def write_curve(path: Path, curve: Curve) -> None:
    """The same, with no third column if the curve has no phase."""
    columns = [each for each in (curve.frequencies_hz, curve.levels_db, curve.phases_deg) if each is not None]
    titles = ", ".join(("Frequency (Hz)", "level (dB)", "phase (degrees)")[: len(columns)])
    comments = "".join(f"* {' '.join(comment.lstrip('*').split())}\n" for comment in (*curve.header, titles))
    row = "\t".join(("%.5f", "%.5f", "%.4f")[: len(columns)]) + "\n"
    values = np.stack(columns, axis=-1).round(5) + 0.0
    write_text(path, comments + (row * len(values)) % tuple(values.ravel().tolist()))
