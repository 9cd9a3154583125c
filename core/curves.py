"""Frequency-response curves, and their text files.

A curve file has a row for each frequency, with hertz, decibels and perhaps degrees. Microphone calibrations, the FRD
(frequency response data) files of loudspeaker design programs, and the exports of Room EQ Wizard (REW) all have this
form. `numeric_text` finds the rows, and this module gives the columns their meaning.
"""

import os
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from .arrays import FLOOR_DB, Complex, Real, magnitude_db
from .errors import InputError
from .files import read_text, reading, write_text
from .numeric_text import in_ascii, line_error, numeric_rows

_SENSITIVITY_LINE = re.compile(r"^\W*1000\s*Hz[\s;,\"]+(-\d+(?:[.,]\d+)?(?:e[-+]?\d+)?)[\s;,\"]*$", re.IGNORECASE)
_IN_KILOHERTZ = re.compile(r"^\W*(f|freq\w*\.?)?[\s_/(\[]*(in )?kHz\b", re.IGNORECASE)  # as in "Frequency (kHz)"
_COLUMN_NAMES = (r"freq|hz\b", r"level|mag|spl|gain|ampl|pegel|db\b", r"phase|deg|grad|°")  # English and German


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
    """Read a microphone's calibration, an FRD file or REW's export of a frequency response.

    Parameters
    ----------
    path : str or path
        A text file with rows of Hz, dB and perhaps degrees. A header may name the columns in another order, or
        give the frequencies in kHz.

    Returns
    -------
    Curve
        The rows in rising order, without repeated frequencies and without 0 Hz.

    Raises
    ------
    InputError
        If a row is damaged or its numbers are ambiguous. The message quotes the line.
    """
    with reading(Path(path)):
        # Only the comments can be other than ASCII, so the code page need not be the right one.
        lines = read_text(Path(path), fallback="cp1252").split("\n")
        numbers, rows = numeric_rows(lines, skip=_SENSITIVITY_LINE, order=_named_columns)
        header = tuple(line.strip() for line in lines[: numbers[0] - 1] if line.strip())
        if (impossible := (np.abs(rows[:, 1]) > -FLOOR_DB) | (rows[:, 0] < 0)).any():  # a level beyond 400 dB
            raise line_error(lines, numbers[impossible.argmax()], "is no frequency with a level in dB")
        rows = rows[np.unique(rows[:, 0], return_index=True)[1]]
        rows = rows[rows[:, 0] > 0]
        if len(rows) < 2:
            raise InputError("a curve needs two or more frequencies above 0 Hz")
    scale = 1000 if header and _IN_KILOHERTZ.match(header[-1]) else 1
    return Curve(rows[:, 0] * scale, rows[:, 1], rows[:, 2] if rows.shape[1] > 2 else None, header=header)


def _named_columns(header: str) -> list[int]:
    """Return the indices of the frequency, level and any phase column, or an empty list if the line is no clear header.

    The line is split at semicolons, tabs or commas, or else at spaces that do not precede a unit in brackets.
    """
    cells = re.split(next((mark for mark in ";\t," if mark in header), r"\s+(?![(\[])"), header.lower().lstrip("*#%; "))
    places = [[index for index, cell in enumerate(cells) if re.search(name, cell)] for name in _COLUMN_NAMES]
    found = [index for indices in places for index in indices]
    unique = len(places[0]) == len(places[1]) == 1 and len(places[2]) <= 1 and len(set(found)) == len(found)
    # A sentence may hold these words too. A header begins with a column's name, and has few others.
    is_header = unique and min(found) == 0 and len(cells) <= len(found) + 1 and not re.search(r"\d", header)
    return found if is_header else []


def write_frd(path: Path, frequencies_hz: Real, response: Complex, comments: Sequence[str]) -> None:
    """Write complex gains as an FRD file, under lines of `comments`."""
    phases_deg = np.angle(response, deg=True)
    write_curve(path, Curve(frequencies_hz, magnitude_db(response), phases_deg, header=tuple(comments)))


def write_curve(path: Path, curve: Curve) -> None:
    """Write an FRD file: the header as `*` comments, then Hz, dB and any phase in degrees, separated by tabs."""
    columns = [each for each in (curve.frequencies_hz, curve.levels_db, curve.phases_deg) if each is not None]
    titles = ", ".join(("Frequency (Hz)", "level (dB)", "phase (degrees)")[: len(columns)])
    comments = "".join(f"* {' '.join(comment.lstrip('*').split())}\n" for comment in (*curve.header, titles))
    row = "\t".join(("%.5f", "%.5f", "%.4f")[: len(columns)]) + "\n"
    values = np.stack(columns, axis=-1).round(5) + 0.0  # adding zero turns -0.0 into 0.0
    write_text(path, comments + (row * len(values)) % tuple(values.ravel().tolist()))
