"""Frequency-response curves, and their text files.

A curve file has a row for each frequency, most often with hertz, decibels and degrees. Microphone calibrations, the FRD
(frequency response data) files of loudspeaker design programs, and the exports of measuring programs all have this
form. `numeric_text` finds the rows, `curve_header` says what each column is, and this module converts them.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass, field
from pathlib import Path

import numpy as np
from numpy.typing import NDArray

from .arrays import FLOOR_DB, Complex, Real, magnitude_db
from .curve_header import Column, Quantity, frequency_column, named_columns
from .errors import InputError
from .files import read_text, reading, write_text
from .notes import add_note
from .numeric_text import Rows, in_ascii, line_error, numeric_rows, quoted_line, units_in_row

_SENSITIVITY_LINE = re.compile(r"^\W*1000\s*Hz[\s;,\"]+(-\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s;,\"]*$", re.IGNORECASE)
_MARKED_GAP = re.compile(r"\*|\bNA\b")  # how a program says on purpose that it has no value, unlike NaN or #DIV/0!
_FAILED_CELL = re.compile(r"#[A-Z/0]+[!?]")
_IMPEDANCE_NAME = re.compile(r"(\.z(ma|da)|impedan(ce|z))(\.[a-z]{3})?$", re.IGNORECASE)
_LOWEST_SPL_DB = 20.0  # positive values that lie mostly below it may be a linear gain as well as decibels
_MAX_UNNAMED_COLUMNS = 4  # frequency, level, phase and coherence; a wider table holds several curves


@dataclass(frozen=True)
class Curve:
    """A frequency response as a table of levels, and perhaps phases.

    Parameters
    ----------
    frequencies_hz : ndarray
        Rising frequencies above 0 Hz.
    levels_db : ndarray
        The level at each frequency.
    phases_deg : ndarray, optional
        The phase at each frequency. Without it the curve has zero phase.
    header : tuple of str
        The lines of text above the rows in the curve's file.
    """

    frequencies_hz: Real
    levels_db: Real
    phases_deg: Real | None = None
    _: KW_ONLY
    header: tuple[str, ...] = ()
    _is_impedance: bool = field(default=False, repr=False)  # the levels are then in dB re 1 ohm

    @property
    def sensitivity_db(self) -> float | None:
        """The microphone's sensitivity in dB re 1 V/Pa, if the header states it in the form "*1000Hz -41.1".

        Dayton's calibration files do. The "Sens Factor" in miniDSP's has no agreed reference, so it gives None.
        """
        stated = (_SENSITIVITY_LINE.match(in_ascii(line)) for line in self.header)
        return next((float(match[1].replace(",", ".")) for match in stated if match), None)

    def response(self, frequencies_hz: Real) -> Complex:
        """Interpolate the curve's complex gain.

        The level in dB and the unwrapped phase are interpolated linearly over log frequency. Beyond its ends the curve
        keeps its first or last value.

        Parameters
        ----------
        frequencies_hz : ndarray
            Where to evaluate it.

        Returns
        -------
        ndarray
            The complex gain at each frequency.
        """
        at = np.log(np.maximum(frequencies_hz, self.frequencies_hz[0]))
        known = np.log(self.frequencies_hz)
        phases = 0.0 if self.phases_deg is None else np.interp(at, known, np.unwrap(np.radians(self.phases_deg)))
        return np.asarray(10 ** (np.interp(at, known, self.levels_db) / 20) * np.exp(1j * phases), dtype=np.complex128)


def read_curve(path: str | os.PathLike[str]) -> Curve:
    """Read a microphone's calibration, an FRD file, or another program's export of a frequency response.

    Parameters
    ----------
    path : str or path
        A text file with a row for each frequency. The names and units in its header say what each column is. Without
        them the columns are Hz, dB and perhaps degrees.

    Returns
    -------
    Curve
        The rows in rising order, without repeated frequencies and without 0 Hz. Pascals become dB SPL, and volts, ohms
        and plain ratios 20 log10 of their value.

    Raises
    ------
    InputError
        If a row is damaged, its numbers are ambiguous, or no column is a level. The message quotes the line.

    Warns
    -----
    UserWarning
        If a row was left out, a unit was converted, or one of several curves was chosen.
    """
    path = Path(path)
    with reading(path):
        # Only names and comments can be other than ASCII, so the code page need not be the right one.
        lines = read_text(path, fallback="cp1252").split("\n")
        rows = numeric_rows(lines, skip=_SENSITIVITY_LINE, axis=frequency_column)
        return _CurveFile(path, lines, rows).curve()


def require_response(curve: Curve, use: str) -> Curve:
    """Return a curve, or raise InputError if it is an impedance. `use` says what it was to be."""
    if curve._is_impedance:
        raise InputError(f"it is an impedance in ohms, and {use} is a level in dB")
    return curve


class _CurveFile:
    """The rows of a curve file with the meaning of each column, on their way to a `Curve`."""

    def __init__(self, path: Path, lines: list[str], rows: Rows) -> None:
        self._path = path
        self._lines = lines
        self._rows = rows
        above = lines[: rows.line_numbers[0] - 1]
        self._header = tuple(
            line.strip() for number, line in enumerate(above, 1) if line.strip() and number not in rows.left_out
        )
        count, width = rows.values.shape
        if width > max(2 * count, _MAX_UNNAMED_COLUMNS) and (np.diff(rows.values[0].real) > 0).all():
            raise InputError("its frequencies run along a line. Transpose it, so that each has a line of its own")
        units = units_in_row(lines[rows.line_numbers[-1] - 1])
        self._columns = named_columns(above, rows.values, units, is_impedance=bool(_IMPEDANCE_NAME.search(path.name)))
        self._notes: list[str] = []

    def curve(self) -> Curve:
        """Convert the columns, keep the rows that have values, and leave the notes."""
        if not (frequencies := self._having(Quantity.FREQUENCY)):
            raise InputError(f"its first column is {self._columns[0].name!r}, and a curve needs frequencies")
        frequencies_hz = self._values(frequencies[0]).real * frequencies[0].scale
        level = self._level_column()
        levels_db, phases_deg = self._levels_and_phases(level)
        kept = self._kept_rows(frequencies_hz, levels_db, phases_deg)
        if len(kept) < 2:
            raise InputError("a curve needs two or more frequencies above 0 Hz")
        for note in self._notes:
            add_note(f"{self._path}: {note}.")
        phases_deg = None if phases_deg is None else phases_deg[kept]
        return Curve(
            frequencies_hz[kept], levels_db[kept], phases_deg, header=self._header, _is_impedance=level.is_impedance
        )

    def _having(self, *quantities: Quantity) -> list[Column]:
        """Return the columns of these quantities that hold any value."""
        columns = (column for column in self._columns if column.quantity in quantities)
        return [column for column in columns if not np.isnan(self._values(column)).all()]

    def _values(self, column: Column) -> Complex:
        return np.asarray(self._rows.values[:, column.index], dtype=np.complex128)

    def _level_column(self) -> Column:
        """Choose the first column in dB, or else the first that gives a magnitude, or else the first unknown one."""
        real = self._having(Quantity.REAL) if self._having(Quantity.IMAGINARY) else []
        known = (
            self._having(Quantity.DECIBELS) or real + self._having(Quantity.LINEAR) or self._having(Quantity.MAGNITUDE)
        )
        if not (choices := known or self._having(Quantity.UNKNOWN)):
            names = ", ".join(repr(column.name) for column in self._columns[:6])
            raise InputError(f"none of its columns {names} is a level. A level is in dB, pascals or volts, or linear")
        # Where only one channel has a phase, as in a network analyser's file, that one is the device's.
        phases = self._having(Quantity.DEGREES, Quantity.PHASE)
        marks = set(re.findall(r"\d+", phases[0].name)) if len(phases) == 1 else set()
        level = max(choices, key=lambda column: bool(marks) and marks <= set(re.findall(r"\d+", column.name)))
        others = self._having(Quantity.DECIBELS, Quantity.LINEAR, Quantity.MAGNITUDE, Quantity.UNKNOWN)
        if any(other != level and other.name for other in others) or len(self._columns) > _MAX_UNNAMED_COLUMNS:
            self._notes.append(f"of its {len(self._columns)} columns, the level is taken from {_named(level)}")
        return level

    def _levels_and_phases(self, level: Column) -> tuple[Real, Real | None]:
        values = self._values(level)
        if level.quantity is Quantity.REAL:
            values = values.real + 1j * self._values(self._having(Quantity.IMAGINARY)[0]).real
        is_complex = level.quantity is Quantity.REAL or np.nan_to_num(values.imag).any()
        if level.is_impedance:
            self._notes.append("it is an impedance and no frequency response. Its levels are in dB re 1 ohm")
        if not is_complex and level.quantity is not Quantity.LINEAR:
            self._require_decibels(level, values.real)
            return values.real, self._phases_deg(level)
        if not is_complex and (negative := values.real < 0).any():
            cause = (
                f"has a negative value in {_named(level)}, which is no magnitude. If it is in dB, say so in the header"
            )
            raise line_error(self._lines, self._rows.line_numbers[negative.argmax()], cause)
        if not level.is_impedance:
            self._notes.append(f"{_named(level)} was converted to dB{level.reference and ' re '}{level.reference}")
        with np.errstate(divide="ignore", over="ignore"):
            levels_db = 20 * np.log10(np.abs(values) * level.scale)
        levels_db[values == 0] = np.nan
        return levels_db, np.angle(values, deg=True) if is_complex else self._phases_deg(level)

    def _require_decibels(self, level: Column, values: Real) -> None:
        """Refuse a column whose name gives no unit, if its values could be linear. One with no name gets a note."""
        known = values[~np.isnan(values)]
        could_be_linear = known.min() >= 0 and np.mean(known > 0) > 0.9 and np.median(known) < _LOWEST_SPL_DB
        if could_be_linear and not level.name:
            self._notes.append(
                "no header gives its unit, so it was read as dB. All its values are small and positive, though. If "
                "they are ohms or a linear gain, put a line such as 'Hz ohm' or 'Hz linear' above them"
            )
        elif could_be_linear and level.quantity is not Quantity.DECIBELS:
            raise InputError(
                f"{_named(level)} has no unit, and its values may be decibels or linear. "
                f"Name it '{level.name} (dB)' or '{level.name} (linear)'"
            )

    def _phases_deg(self, level: Column) -> Real | None:
        """Return the phase that belongs to a level: the first behind it, the last before it, or that of two parts."""
        columns = self._having(Quantity.DEGREES, Quantity.PHASE)
        if not (columns := [column for column in columns if column.index > level.index] or columns[::-1]):
            parts = [
                self._values(each[0]).real for each in map(self._having, (Quantity.IMAGINARY, Quantity.REAL)) if each
            ]
            return np.asarray(np.degrees(np.arctan2(*parts))) if len(parts) == 2 else None
        phases = self._values(columns[0]).real * columns[0].scale
        if columns[0].quantity is Quantity.PHASE and 1 < np.nanmax(np.abs(phases)) <= 2 * np.pi + 0.01:
            if np.nanmax(np.abs(np.diff(phases)), initial=0) > 1.5 * np.pi:
                self._notes.append(f"{_named(columns[0])} wraps at 2 pi, and was read as radians")
                return np.asarray(np.degrees(phases))
            self._notes.append(
                f"{_named(columns[0])} has no unit, and was read as degrees. Add (rad) to its name if not"
            )
        return phases

    def _kept_rows(self, frequencies_hz: Real, levels_db: Real, phases_deg: Real | None) -> NDArray[np.intp]:
        """Return the indices of the curve's rows by rising frequency. Note or refuse each other row.

        A row with no value is left out at either end of the curve, and within it if the program has marked it as such.
        """
        numbers = np.array(self._rows.line_numbers)
        if (impossible := (np.abs(levels_db) > -FLOOR_DB) | (frequencies_hz < 0) | np.isinf(frequencies_hz)).any():
            raise line_error(self._lines, numbers[impossible.argmax()], "is no frequency with a level in dB")
        is_whole = ~np.isnan(frequencies_hz + levels_db + (0 if phases_deg is None else phases_deg))
        is_within = np.maximum.accumulate(is_whole) & np.maximum.accumulate(is_whole[::-1])[::-1]
        for index in np.flatnonzero(~is_whole):
            line = self._lines[numbers[index] - 1]
            is_excused = _MARKED_GAP.search(line) or not (is_within[index] or _FAILED_CELL.search(line))
            if np.isnan(frequencies_hz[index]) or not is_excused:
                raise line_error(self._lines, numbers[index], "lacks a value. Fill it in, or delete the line")
        usable = np.flatnonzero(is_whole & (frequencies_hz > 0))
        kept = usable[np.unique(frequencies_hz[usable], return_index=True)[1]]
        self._note_left_out(self._rows.left_out, "is no row of a frequency and a level")
        self._note_left_out(numbers[~is_whole].tolist(), "lacks a value")
        self._note_left_out(numbers[is_whole & (frequencies_hz == 0)].tolist(), "is at 0 Hz")
        self._note_left_out(numbers[np.setdiff1d(usable, kept)].tolist(), "repeats a frequency")
        return kept

    def _note_left_out(self, numbers: list[int], cause: str) -> None:
        if numbers:
            others = f", with {len(numbers) - 1} more like it" if len(numbers) > 1 else ""
            self._notes.append(f"{quoted_line(self._lines, numbers[0])} {cause}, and was left out{others}")


def _named(column: Column) -> str:
    return f"column {column.index + 1}" + (f" ({column.name[:60]!r})" if column.name else "")


def write_frd(path: Path, frequencies_hz: Real, response: Complex, comments: Sequence[str]) -> None:
    """Write complex gains as an FRD file, under lines of `comments`."""
    phases_deg = np.angle(response, deg=True)
    write_curve(path, Curve(frequencies_hz, magnitude_db(response), phases_deg, header=tuple(comments)))


def write_curve(path: Path, curve: Curve) -> None:
    """Write an FRD file: the header as `*` comments, then Hz, dB and any phase in degrees, separated by tabs."""
    columns = [each for each in (curve.frequencies_hz, curve.levels_db, curve.phases_deg) if each is not None]
    level = "impedance (dB re 1 ohm)" if curve._is_impedance else "level (dB)"
    titles = ", ".join(("Frequency (Hz)", level, "phase (degrees)")[: len(columns)])
    comments = "".join(f"* {' '.join(comment.lstrip('*').split())}\n" for comment in (*curve.header, titles))
    row = "\t".join(("%.5f", "%.5f", "%.4f")[: len(columns)]) + "\n"
    values = np.stack(columns, axis=-1).round(5) + 0.0  # adding zero turns -0.0 into 0.0
    write_text(path, comments + (row * len(values)) % tuple(values.ravel().tolist()))
