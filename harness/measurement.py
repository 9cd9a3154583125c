"""One measurement, from its capture to its result folder."""

import math
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..analysis import Estimate, Method, estimate_response, score
from ..analysis.estimate import Band
from ..core import Capture, Signal
from ..core.arrays import Real
from ..core.curves import write_frd
from ..core.fourier import frequency_response, log_frequencies
from .folder import RAW_CAPTURE, RAW_STIMULUS, ResultFolder
from .results import Measurement, ScoredAgainst, StimulusFacts
from .stimulus_file import describe, parameters_path, write_parameters
from .summary import band_text

SCORING_BAND_HZ = (40.0, 16000.0)
_PER_OCTAVE = 96


def keep_raw(folder: ResultFolder, capture: Capture, method: Method | None) -> None:
    """Store all that is needed to analyse the capture again."""
    folder.store_raw(RAW_CAPTURE, capture.recording)
    folder.store_raw(RAW_STIMULUS, capture.played)
    if method:
        write_parameters(folder.file(parameters_path(folder.path / RAW_STIMULUS).name), method)


def analyse(
    folder: ResultFolder,
    capture: Capture,
    method: Method | None,
    *,
    truth: tuple[Signal, str] | None = None,
    band_hz: Band | None = None,
    notes: Sequence[str] = (),
    **facts: Any,
) -> Measurement:
    """Estimate the response, write its files, and score it if there is a truth."""
    estimate = method.estimate(capture) if method else estimate_response(capture)
    response = estimate.response
    folder.store_response("ir.wav", response)
    _write_curves(folder, estimate)
    scores = None
    if truth:
        band_hz = band_hz or scoring_band(estimate.band_hz, response.rate)
        scores = ScoredAgainst(
            truth=folder.store_response("truth.wav", truth[0]),
            meaning=truth[1],
            band_hz=band_hz,
            **vars(score(estimate, truth[0], band_hz=band_hz)),
        )
    return Measurement(
        method=describe(method) if method else None,
        rate=response.rate,
        channels=response.channels,
        delay_s=estimate.delay_s,
        onset_s=estimate.onset_s,
        ir_start_s=response.start_s,
        drift_ppm=estimate.drift_ppm,
        band_hz=estimate.band_hz,
        silent_channels=estimate.silent_channels,
        stimulus=StimulusFacts.of(capture.played),
        scores=scores,
        findings=estimate.findings,
        notes=(*notes, *_band_notes(estimate, band_hz)),
        **facts,
    )


def scoring_band(valid_hz: Band | None, rate: int) -> Band:
    """40 Hz to 16 kHz, as far as the response is valid there. If it lies mostly elsewhere, its own band."""
    low, high = valid_hz or (SCORING_BAND_HZ[0], 0.45 * rate)
    inner = max(low, SCORING_BAND_HZ[0]), min(high, SCORING_BAND_HZ[1])
    return inner if inner[1] > 2 * inner[0] else (low, high)


def _band_notes(estimate: Estimate, scored_hz: Band | None) -> list[str]:
    valid_hz = estimate.band_hz
    if valid_hz is None:
        heard = len(estimate.silent_channels) < estimate.response.channels
        return ["The response is valid in no band, so no curve was written. Use a longer, wider stimulus."] * heard
    if scored_hz and (scored_hz[0] < valid_hz[0] or scored_hz[1] > valid_hz[1]):
        return [f"The scores include frequencies outside the valid band, {band_text(valid_hz)}."]
    return []


def _write_curves(folder: ResultFolder, estimate: Estimate) -> None:
    if estimate.band_hz is None:
        return
    frequencies_hz = _curve_frequencies(*estimate.band_hz)
    delay_s = estimate.delay_s or 0.0
    spectra = frequency_response(estimate.response, frequencies_hz, delay_s=delay_s)
    for channel, spectrum in enumerate(spectra, 1):
        if channel not in estimate.silent_channels:
            comments = [
                f"sweeprig frequency response, channel {channel}, true gain, not smoothed",
                f"delay_s = {delay_s:.9f} is removed from the phase",
                *(f"Finding {finding.code}: {finding.message}" for finding in estimate.findings),
            ]
            name = "response.frd" if channel == 1 else f"response-{channel}.frd"
            write_frd(folder.file(name), frequencies_hz, spectrum, comments)


def _curve_frequencies(low: float, high: float) -> Real:
    """Steps of 1/96 octave, and of 1 Hz from where that is finer. Sparser rows would misrepresent a room."""
    knee = min(max(math.ceil(_PER_OCTAVE / math.log(2)), math.ceil(low)), high)
    below = log_frequencies(low, knee, _PER_OCTAVE)[:-1] if knee > low * 1.001 else np.empty(0)
    return np.concatenate([below, np.arange(knee, high + 1e-9)])
