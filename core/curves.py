"""Frequency-response text files."""

from collections.abc import Sequence
from pathlib import Path

import numpy as np

from .arrays import Complex, Real, magnitude_db
from .files import write_text


def write_frd(path: Path, frequencies_hz: Real, response: Complex, comments: Sequence[str]) -> None:
    """Write `*` comments, and then rows of Hz, dB and degrees separated by tabs."""
    lines = [f"* {' '.join(comment.split())}" for comment in (*comments, "Frequency (Hz), level (dB), phase (degrees)")]
    rows = np.stack([frequencies_hz, magnitude_db(response), np.angle(response, deg=True)], axis=-1).round(5) + 0.0
    lines += [f"{hz:.5f}\t{db:.5f}\t{degrees:.4f}" for hz, db, degrees in rows.tolist()]
    write_text(path, "\n".join(lines) + "\n")
