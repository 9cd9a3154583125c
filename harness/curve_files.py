"""The FRD files of a measurement."""

import math
from collections.abc import Sequence

import numpy as np

from ..analysis import smoothed_response
from ..analysis.estimate import Band
from ..analysis.spoiled import curve_band
from ..core import Signal
from ..core.arrays import Real
from ..core.curves import write_frd
from ..core.fourier import frequency_response, log_frequencies
from .folder import ResultFolder
from .processing import Processed

_PER_OCTAVE = 96


def curve_name(stem: str, channel: int) -> str:
    """response.frd, response-2.frd, ..."""
    return f"{stem}.frd" if channel == 1 else f"{stem}-{channel}.frd"


def write_curves(folder: ResultFolder, measured: Processed, rms_db: float) -> None:
    """Each response that there is, where it is valid. `rms_db` is the drive."""
    for stem, curve in measured.curves(rms_db).items():
        if band_hz := curve_band(measured.estimate, curve.band_hz):
            _write(folder, measured, stem, *curve._replace(band_hz=band_hz))
        else:
            measured.notes.append(f"There is no {stem}.frd: a dropout spoiled all of its band.")


def _write(
    folder: ResultFolder,
    measured: Processed,
    stem: str,
    response: Signal,
    band_hz: Band,
    comments: Sequence[str],
    factor: float | None,
) -> None:
    estimate, smoothing = measured.estimate, measured.processor.options.smoothing
    delay_s = estimate.delay_s or 0.0
    if smoothing:
        frequencies_hz = log_frequencies(*band_hz, _PER_OCTAVE * math.ceil(smoothing / 24))
        spectra = smoothed_response(response, frequencies_hz, smoothing, delay_s=delay_s, band_hz=band_hz)
    else:
        frequencies_hz = log_frequencies(*band_hz, _PER_OCTAVE) if stem == "gated" else fine_frequencies(*band_hz)
        spectra = frequency_response(response, frequencies_hz, delay_s=delay_s)
    scale = "true gain" if factor is None else "calibrated"
    for channel, spectrum in enumerate(spectra * (factor or 1), 1):
        if channel not in estimate.silent_channels:
            lines = [
                f"sweeprig frequency response, channel {channel}, {scale}, "
                + (f"smoothed over 1/{smoothing:g} octave" if smoothing else "not smoothed"),
                *comments,
                f"delay_s = {delay_s:.9f} is removed from the phase",
                *(
                    [f"Mostly noise: {measured.noisy[channel]}"]
                    if stem == "response" and channel in measured.noisy
                    else []
                ),
                *(f"Spoiled by a fault: {low:.0f} to {high:.0f} Hz" for low, high in estimate.spoiled_hz),
                *(f"Finding {finding.code}: {finding.message}" for finding in estimate.findings),
            ]
            write_frd(folder.file(curve_name(stem, channel)), frequencies_hz, spectrum, lines)


def fine_frequencies(low: float, high: float) -> Real:
    """Steps of 1/96 octave, and of 1 Hz from where that is finer. Sparser rows would misrepresent a room."""
    knee = min(max(math.ceil(_PER_OCTAVE / math.log(2)), math.ceil(low)), high)
    below = log_frequencies(low, knee, _PER_OCTAVE)[:-1] if knee > low * 1.001 else np.empty(0)
    return np.concatenate([below, np.arange(knee, high + 1e-9)])
