"""Reading rows of numbers from text, however a measurement program or a spreadsheet wrote them.

Real files have comments after `*`, `#`, `;` or `%`, bare headers, text after the data, units behind the numbers, and
decimal commas. So a data row is recognised by its numbers, not by the lack of a comment mark. The column separator and
the decimal mark are then decided once for the whole text, by trying each pair until one reads every row. Text that
can be read in two ways, such as `1,200`, is refused and never guessed at. A line that looks like a row and is
none is refused among the rows, and gets a note above or below them.
"""

import csv
import re
import unicodedata
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from .arrays import Complex, Real
from .errors import InputError

_GAP = "?"  # stands for a missing value in a cleaned line
_COMMENT = re.compile(r"\s(?:[*#%]|//|;\s*[^\W\d]).*")  # after a space: *, #, %, // or a semicolon before a letter
_UNITS = re.compile(r"(?<=[\d\s.])(?:Hz|dB(?: ?SPL|FS|[Vur])?|deg(?:rees?)?|Â?°|\ufffd)", re.IGNORECASE)
_RARE_UNITS = re.compile(r"(?<=[\d\s.])(?:rad|ohms?|Ω|[mμu]?Pa|m?V)\b", re.IGNORECASE)
_UNIT_BEHIND = re.compile(r"[\d.](?:[eE][-+]?\d+)?[ \t]*([^\W\d]*°?)(?![\d.])")
_KILO = re.compile(r"(?<=\d)(?:k(\d{1,3})| ?k)(?:Hz)?(?!\w)", re.IGNORECASE)  # 1k, 1.5 kHz, and 1k5 for 1500
# LTspice's (-3dB,45°) and Python's (1+2j). Other brackets may mean a negative number, and are not read.
_BRACKETS = re.compile(r"\(([^(),]+dB),([^(),]+)\)|\(([^(),]+j)\)")
_STARTS_WITH_NUMBER = re.compile(r"""["']?[-+]?\.?\d""")
_ONLY_NUMBERS = re.compile(r"""(?:[-+.,;'"\s\d?]|(?<=[\d.])[eE](?=[-+]?\d)|(?<=\d)[ij])+""", re.ASCII)
_TWO_CELLS = re.compile(r"""[\d.?ij]["']?[,;\s]+["']?(?:[-+]?[.,]?\d|\?)""")
_LIKE_A_ROW = re.compile(r"""["']?[-+]?[\w.]*+["']?(?:[,;]|\s+["']?[-+]?\.?\d)""")
_TO_ASCII = str.maketrans({"\u2212": "-", "\u2013": "-", "\u2019": "'", "\ufeff": None})  # minus, dash, quote, BOM
_TEXT_COLUMN = re.compile(r"""[;,\t]\s*"?[^\W\d].*""")  # the first cell that begins with a letter, and all after it
_MISSING_VALUE = re.compile(
    r"""(?<![^\s;,"])(?:[-+]?(?:nan|inf|infinity|∞)|n/?a|null|none|#[A-Z/0]+[!?]|#N/?[AV]|(?<=.)-+)(?![^\s;,"])""",
    re.IGNORECASE,
)
_WITH_STARS = re.compile(r"""["']?\d[-+.,;'"\s\deE*]*""")  # Open Sound Meter and Smaart write * for a missing value
_PLAIN_NUMBER = r"[-+]?(?:\d++\.?\d*+|\.\d++)(?:[eE][-+]?\d++)?"
_PLAIN_ROW = re.compile(rf"\s*{_PLAIN_NUMBER}(?:(?: *\t *{_PLAIN_NUMBER})+|(?: +{_PLAIN_NUMBER})+)\s*", re.ASCII)
_COMPLEX = re.compile(rf"{_PLAIN_NUMBER}(?:(?=[-+]){_PLAIN_NUMBER})?[ij]")
_SPLITTERS: tuple[Callable[[str], list[str]], ...] = (  # the column separators, in the order in which they are tried
    lambda line: line.rstrip(",\t").split(";"),
    lambda line: line.rstrip(",;").split("\t"),
    lambda line: re.split(r"\s*,\s+|\s+", line.rstrip(",; \t")),
    lambda line: next(csv.reader([line.rstrip(";\t")], skipinitialspace=True)),
)
_NUMBER_FORMATS = {  # by decimal mark; the other mark, a space or an apostrophe may group the thousands
    mark: re.compile(
        rf"[-+]?(?:(?:[1-9]\d{{0,2}}(?:[{other} ']\d{{3}})+|\d+)(?:[{mark}]\d*)?|[{mark}]\d+)(?:[eE][-+]?\d+)?"
    )
    for mark, other in (".,", ",.")
}

_MAX_STEP_BACK = 0.03  # of a frequency: points that were traced from a picture overlap by so much
_MAX_LINE = 10_000  # characters that are looked at: room for 360 curves side by side, and the patterns stay fast

Cells = dict[int, list[str]]  # by line number


class Rows(NamedTuple):
    """The rows of numbers in a text.

    Attributes
    ----------
    line_numbers : list of int
        Of the rows, counted from 1.
    values : ndarray
        The numbers, as (rows, columns). A missing one is NaN. They are complex only if the text has such as 1+2i.
    left_out : list of int
        The numbers of the other lines that could be meant as rows.
    """

    line_numbers: list[int]
    values: Real | Complex
    left_out: list[int]


class _Failure(NamedTuple):
    """Why one separator and decimal mark cannot read the rows. The largest failure is the attempt that got furthest."""

    line_number: int
    checks_passed: int
    cause: str


def numeric_rows(
    lines: Sequence[str], *, skip: re.Pattern[str], axis: Callable[[Sequence[str], Real | Complex], int]
) -> Rows:
    """Find the lines that hold two or more numbers, and parse them.

    Parameters
    ----------
    lines : sequence of str
        The text.
    skip : pattern
        A header line that looks like a row, such as Dayton's "1000Hz -41.1". It is left out if it comes first,
        unless the last row names hertz too.
    axis : callable
        Given the lines above the rows and their values, it returns the column of the frequencies. Those must rise or
        fall, which also tells a decimal mark from a thousands separator.

    Returns
    -------
    Rows
        The rows.
    """
    rows = _data_rows(lines, skip)
    left_out = list(_lines_left_out(lines, rows, skip))
    numbers = list(rows)

    def in_order(table: Real | Complex | _Failure) -> Real | Complex | _Failure:
        if isinstance(table, _Failure):
            return table
        return _disorder(table, axis(lines[: numbers[0] - 1], table), numbers) or table

    if (plain := _plain_table(rows)) is not None and not isinstance(in_order(plain), _Failure):
        return Rows(numbers, plain, left_out)
    failures = []
    for split in _SPLITTERS:
        cells = {number: [cell.strip().strip("\"'").strip() for cell in split(line)] for number, line in rows.items()}
        readings = [in_order(_parse_cells(cells, mark)) for mark in _NUMBER_FORMATS]
        if tables := [reading for reading in readings if isinstance(reading, np.ndarray)]:
            _require_unambiguous(tables, cells, by_commas=split is _SPLITTERS[-1], header=lines[: numbers[0] - 1])
            return Rows(numbers, tables[0], left_out)
        failures += [reading for reading in readings if isinstance(reading, _Failure)]
    raise line_error(lines, max(failures).line_number, max(failures).cause)


def line_error(lines: Sequence[str], number: int, cause: str) -> InputError:
    """Return an error that quotes the line with this number, counted from 1, and goes on with `cause`."""
    return InputError(f"{quoted_line(lines, number)} {cause}")


def quoted_line(lines: Sequence[str], number: int) -> str:
    """Name and quote the line with this number, counted from 1."""
    return f"line {number} ({lines[number - 1].strip()[:60]!r})"


def in_ascii(line: str) -> str:
    """Replace typographic digits, minus signs and spaces in a line with their ASCII forms."""
    return unicodedata.normalize("NFKC", line[:_MAX_LINE].replace("º", "°")).translate(_TO_ASCII).strip()


def numeric_part(line: str) -> str:
    """Return a line in ASCII, without its units, its comment and the empty cells at its end."""
    return _UNITS.sub("", _COMMENT.sub("", in_ascii(line))).strip().rstrip(",; \t")


def units_in_row(line: str) -> list[str]:
    """Return what stands behind each number of a row, such as "Hz" and "dB" in "20 Hz, -3 dB". Most rows have none."""
    return _UNIT_BEHIND.findall(_COMMENT.sub("", in_ascii(line)).replace("Â", "").replace("\ufffd", "°"))


def _cleaned(line: str) -> str:
    """Return a line as bare numbers, if it is a row: with no units, brackets or comment, and `_GAP` for no value."""
    if _PLAIN_ROW.fullmatch(line[:_MAX_LINE]):
        return line[:_MAX_LINE].strip()
    text = _MISSING_VALUE.sub(_GAP, in_ascii(line))
    if _WITH_STARS.fullmatch(text):
        text = re.sub(r"(?<![^\s;,\"])\*(?![^\s;,\"])", _GAP, text)
    text = _KILO.sub(lambda match: f"{match[1] or ''}e{3 - len(match[1] or '')}", _COMMENT.sub("", text))
    text = _UNITS.sub("", _BRACKETS.sub(lambda match: "\t".join(filter(None, match.groups())), text))
    return text.strip() + "\t" * (len(line) - len(line.rstrip("\t")))


def _data_rows(lines: Sequence[str], skip: re.Pattern[str]) -> dict[int, str]:
    """Return the numeric part of each data row by its line number."""
    cleaned = {number: _cleaned(line) for number, line in enumerate(lines, 1)}
    if any(line.startswith("Freq.\t") for line in lines[:1]):  # LTspice joins real and imaginary parts by a comma
        cleaned = {number: line.replace(",", "\t") for number, line in cleaned.items()}
    rows = {number: line for number, line in cleaned.items() if _is_row(line)}
    # What only a header would hold may also stand in every row: an empty first column, another unit, or a last word.
    for extra in (re.compile(r"^[,;]+"), _RARE_UNITS, _TEXT_COLUMN):
        if len(rows) < 2 or (extra.match(",") and all(line[0] == "," for line in rows.values())):
            cleaned = {number: extra.sub("", line) for number, line in cleaned.items()}
            rows = {number: line for number, line in cleaned.items() if _is_row(line)}
    if rows and skip.match(lines[min(rows) - 1]) and "hz" not in lines[max(rows) - 1].lower():
        del rows[min(rows)]
    if len(rows) < 2:
        raise InputError("it holds no rows of numbers. A curve has a frequency and a level on each line")
    return rows


def _is_row(line: str) -> bool:
    """Tell whether a cleaned line holds two or more values, of which some may be missing, and nothing else."""
    begins = _STARTS_WITH_NUMBER.match(line.removeprefix(_GAP).lstrip(",; \t") if line[:1] in "?," else line)
    return bool(begins and _TWO_CELLS.search(line) and _ONLY_NUMBERS.fullmatch(line))


def _lines_left_out(lines: Sequence[str], rows: dict[int, str], skip: re.Pattern[str]) -> Iterator[int]:
    """Yield the numbers of the lines that are no rows and could be meant as some. Refuse a damaged one among them."""
    first = min(rows)
    last = max(rows)
    width = len(re.findall(_PLAIN_NUMBER, rows[first]))
    for number, line in enumerate(lines, 1):
        if number in rows or skip.match(line) or not (text := in_ascii(line).lstrip(",\t")):
            continue
        if first < number < last and _STARTS_WITH_NUMBER.match(text):
            raise line_error(lines, number, "lies among the rows, and is none. Correct it, or delete it")
        if text[0] in "*#%;/!":
            continue
        words = len(re.findall(r"[^\W\d]+", re.sub(r"\d[eE]", "", numeric_part(text))))
        is_marred = words <= 1 and len(re.findall(_PLAIN_NUMBER, text)) >= width and not re.search(r"[:=/]|\d-\d", text)
        is_beside = _STARTS_WITH_NUMBER.match(text) and (number > last or _LIKE_A_ROW.match(text))
        if is_marred or is_beside or (first < number < last and re.search(r"\d", text)):
            yield number


def _plain_table(rows: dict[int, str]) -> Real | None:
    """Parse rows at once if all are alike, with decimal points between tabs or spaces. Otherwise return None."""
    if not all(map(_PLAIN_ROW.fullmatch, rows.values())) or len({"\t" in line.strip() for line in rows.values()}) > 1:
        return None
    cells = [line.split() for line in rows.values()]
    return np.array(cells, dtype=np.float64) if len(set(map(len, cells))) == 1 else None


def _parse_cells(cells: Cells, mark: str) -> Real | Complex | _Failure:
    """Parse the cells with `mark` as the decimal mark, or say at which line that fails, and why.

    Rows must be equally long, with their empty cells at the end or without them.
    """
    first = next(iter(cells.values()))
    width = len(_trimmed(first))
    values = []
    for number, whole_row in cells.items():
        row = _trimmed(whole_row)
        parsed = [_number(cell, mark) for cell in row]
        if len(row) < 2 or None in parsed:
            if len(row) < 2 or any(_number(cell, ".") is None and _number(cell, ",") is None for cell in row):
                return _Failure(number, 0, "is not spelt like the rows of a curve, or like those before it")
            cause = "has another decimal mark than the values before. Use points or commas throughout"
            return _Failure(number, 1, cause)
        if len(row) != width and len(whole_row) != len(first):
            return _Failure(number, 2, f"has {len(row)} values, and the first row has {width}")
        values.append(parsed)
    widest = max(map(len, values))
    return np.array([row + [np.nan] * (widest - len(row)) for row in values])


def _trimmed(cells: list[str]) -> list[str]:
    """Return a row's cells without the empty ones at its end."""
    return cells[: max((index + 1 for index, cell in enumerate(cells) if cell), default=0)]


def _number(cell: str, mark: str) -> float | complex | None:
    """Return a cell's value with this decimal mark: NaN if it is missing, and None if the cell is no such number."""
    if _NUMBER_FORMATS[mark].fullmatch(cell):
        return float(re.sub(rf"[^-+\deE{mark}]", "", cell).replace(mark, "."))
    if cell in ("", _GAP):
        return np.nan
    return complex(f"{cell[:-1]}j") if mark == "." and _COMPLEX.fullmatch(cell) else None


def _disorder(table: Real | Complex, axis: int, numbers: list[int]) -> _Failure | None:
    """Say where a number is too large, or where the column `axis` turns against the direction of most of its steps."""
    if np.isinf(table).any():
        return _Failure(numbers[np.isinf(table).any(axis=-1).argmax()], 3, "holds a number that is too large")
    values = table[:, axis].real
    rising = values * np.sign(np.nansum(np.sign(np.diff(values))) or 1)
    reached = np.fmax.accumulate(rising)[:-1]
    if (backwards := reached - rising[1:] > _MAX_STEP_BACK * np.abs(reached)).any():
        return _Failure(numbers[backwards.argmax() + 1], 3, "breaks the order of the frequencies. Keep one curve")
    return None


def _require_unambiguous(tables: list[Real | Complex], cells: Cells, *, by_commas: bool, header: Sequence[str]) -> None:
    """Raise InputError if the commas could mean two things. `tables` has a reading for each decimal mark that works."""
    commas = [(number, cell) for number, row in cells.items() for cell in row if "," in cell]
    if commas and len(tables) > 1:
        raise InputError(
            f"line {commas[0][0]}: {commas[0][1]!r} may have a decimal comma or a thousands separator. "
            "Save the file with decimal points and no separators"
        )
    whole_numbers = not any(re.search("[.,]", cell) for row in cells.values() for cell in row)
    width = tables[0].shape[1]
    is_named = any(len(_trimmed(line.split(","))) == width for line in header[-1:])
    if by_commas and whole_numbers and width > 2 and not is_named:
        raise InputError(
            f"line {min(cells)}: its commas may be decimal commas or separators. Save the file with tabs or semicolons"
        )
