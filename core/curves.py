"""Frequency-response text files."""

import os
import re
from collections.abc import Sequence
from dataclasses import KW_ONLY, dataclass
from pathlib import Path

import numpy as np

from .arrays import Complex, Real, magnitude_db
from .errors import InputError
from .files import read_text, reading, write_text
from .rows import in_ascii, numeric_rows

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
