"""Two curves, and their difference."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ..core import Curve, Finding, InputError
from ..core.arrays import Real, magnitude_db
from ..core.curves import write_curve
from .folder import ResultFolder
from .results import Comparison
from .sources import curve_from
from .stored import measurement_in

CURVES = ("first", "second", "difference")


def store_comparison(
    folder: ResultFolder,
    paths: Sequence[Path],
    channel: int,
    band_hz: tuple[float, float] | None,
    smoothing: float | None,
) -> Comparison:
    """The second less the first, at the sparser one's frequencies within the band that both cover."""
    curves = [curve_from(path, channel) for path in paths]
    low = max(*(curve.frequencies_hz[0] for curve in curves), band_hz[0] if band_hz else 0)
    high = min(*(curve.frequencies_hz[-1] for curve in curves), band_hz[1] if band_hz else np.inf)
    at_hz = min((hz[(hz >= low) & (hz <= high)] for hz in (curve.frequencies_hz for curve in curves)), key=len)
    if len(at_hz) < 2:
        covers = " and ".join(f"{curve.frequencies_hz[0]:g} to {curve.frequencies_hz[-1]:g} Hz" for curve in curves)
        raise InputError(f"the curves cover {covers}, and have too little in common{' in --band' * bool(band_hz)}")
    first, second = (_resampled(curve, at_hz, smoothing) for curve in curves)
    change_db, turns = second.levels_db - first.levels_db, None
    if first.phases_deg is not None and second.phases_deg is not None:
        turns = (second.phases_deg - first.phases_deg + 180) % 360 - 180
    for name, curve in zip(
        CURVES, (first, second, Curve(at_hz, change_db, turns, header=("The second less the first",))), strict=True
    ):
        write_curve(folder.file(f"{name}.frd"), curve)
    worst, weights = int(np.abs(change_db).argmax()), np.gradient(np.log(at_hz))
    findings = [
        Finding(f.code, f"{path}: {f.message}")
        for path in paths
        if path.is_dir()
        for f in measurement_in(path).findings
    ]
    return Comparison(
        sources=(str(paths[0]), str(paths[1])),
        channel=channel,
        band_hz=(float(at_hz[0]), float(at_hz[-1])),
        smoothing=smoothing,
        largest_db=float(change_db[worst]),
        largest_at_hz=float(at_hz[worst]),
        mean_db=float(np.average(change_db, weights=weights)),
        rms_db=float(np.sqrt(np.average(change_db**2, weights=weights))),
        findings=tuple(findings),
    )


def _resampled(curve: Curve, at_hz: Real, smoothing: float | None) -> Curve:
    """Smoothing takes the mean power over log frequency, and drops the phase."""
    if smoothing is None:
        gains = curve.response(at_hz)
        phases = None if curve.phases_deg is None else np.angle(gains, deg=True)
        return replace(curve, frequencies_hz=at_hz, levels_db=magnitude_db(gains), phases_deg=phases)
    octaves, power = np.log2(curve.frequencies_hz), 10 ** (curve.levels_db / 10)
    levels_db = []
    for centre in np.log2(at_hz):
        ends = np.clip([centre - 0.5 / smoothing, centre + 0.5 / smoothing], octaves[0], octaves[-1])
        inside = slice(*np.searchsorted(octaves, ends))
        outer = np.interp(ends, octaves, power)
        area = np.trapezoid(np.r_[outer[0], power[inside], outer[1]], np.r_[ends[0], octaves[inside], ends[1]])
        levels_db.append(10 * np.log10(area / (ends[1] - ends[0])))
    return Curve(at_hz, np.array(levels_db), header=(*curve.header, f"Smoothed over 1/{smoothing:g} octave"))
