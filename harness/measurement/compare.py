"""The result of `sweeprig compare`: two frequency responses, and the second minus the first.

Either one may be a result folder, an impulse response, or a curve file such as FRD. The readers for those three kinds
of source serve `sweeprig convert` too.
"""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from ...analysis import Estimate
from ...analysis.deconvolution.windowing import peak_and_onset_s
from ...core import Curve, Finding, InputError, Signal, read_curve, read_response
from ...core.arrays import Band, Real, magnitude_db
from ...core.audio import is_response_file
from ...core.curves import require_response, write_curve
from ...core.errors import errors_in
from ...core.fourier import frequency_response
from ..results.folder import ResultFolder, load_estimate, member_path, read_measurement
from ..results.schema import Comparison
from ..results.tables import response_frequencies
from .files import COMPARISON_CURVES, frd_name

_LOWEST_HZ = 10.0  # an octave below the audio band
_MAX_LOWEST_PER_RATE = 1 / 8  # leaves about two octaves to a response of only a few samples
_HIGHEST_PER_RATE = 0.49  # just below the Nyquist frequency, where a real signal has no phase


def store_comparison(
    folder: ResultFolder, paths: Sequence[Path], channel: int, band_hz: Band | None, smoothing: float | None
) -> Comparison:
    """Write two curves and their difference, at the sparser curve's frequencies within the band that both cover.

    Parameters
    ----------
    folder : ResultFolder
        Where first.frd, second.frd and difference.frd go.
    paths : sequence of Path
        The two sources, as for `read_source_curve`.
    channel : int
        The channel of both, counted from 1.
    band_hz : (float, float) or None
        Further limits the band.
    smoothing : float or None
        Smooths both magnitudes over 1/`smoothing` octave, and drops the phases.

    Returns
    -------
    Comparison
        The contents of result.json. The mean and the RMS of the difference are taken over log frequency.

    Raises
    ------
    InputError
        If a source cannot be read, or the curves have fewer than two frequencies in common.
    """
    curves = [read_source_curve(path, channel) for path in paths]
    for path, curve, other in zip(paths, curves, curves[::-1], strict=True):
        if not other._is_impedance:
            with errors_in(path):
                require_response(curve, "the other curve")
    frequencies_hz = _common_frequencies(curves, band_hz)
    first, second = (resample_curve(curve, frequencies_hz, smoothing) for curve in curves)
    difference_db = second.levels_db - first.levels_db
    difference_deg = None
    if first.phases_deg is not None and second.phases_deg is not None:
        difference_deg = (second.phases_deg - first.phases_deg + 180) % 360 - 180
    difference = Curve(frequencies_hz, difference_db, difference_deg, header=("The second minus the first",))
    for name, curve in zip(COMPARISON_CURVES, (first, second, difference), strict=True):
        write_curve(folder.file(f"{name}.frd"), curve)
    inherited = ((path, finding) for path in paths if path.is_dir() for finding in read_measurement(path).findings)
    largest = int(np.abs(difference_db).argmax())
    weights = np.gradient(np.log(frequencies_hz))
    return Comparison(
        sources=(str(paths[0]), str(paths[1])),
        channel=channel,
        band_hz=(float(frequencies_hz[0]), float(frequencies_hz[-1])),
        smoothing=smoothing,
        largest_db=float(difference_db[largest]),
        largest_at_hz=float(frequencies_hz[largest]),
        mean_db=float(np.average(difference_db, weights=weights)),
        rms_db=float(np.sqrt(np.average(difference_db**2, weights=weights))),
        findings=tuple(Finding(finding.code, f"{path}: {finding.message}") for path, finding in inherited),
    )


def _common_frequencies(curves: list[Curve], band_hz: Band | None) -> Real:
    """Return the frequencies of the curve that has the fewest within the band that all cover."""
    axes = [curve.frequencies_hz for curve in curves]
    low_hz = max(*(hz[0] for hz in axes), band_hz[0] if band_hz else 0)
    high_hz = min(*(hz[-1] for hz in axes), band_hz[1] if band_hz else np.inf)
    common_hz: Real = min((hz[(hz >= low_hz) & (hz <= high_hz)] for hz in axes), key=len)
    if len(common_hz) < 2:
        covers = " and ".join(f"{hz[0]:g} to {hz[-1]:g} Hz" for hz in axes)
        raise InputError(f"the curves cover {covers}, and have too little in common{' in --band' if band_hz else ''}")
    return common_hz


def resample_curve(curve: Curve, frequencies_hz: Real, smoothing: float | None) -> Curve:
    """Interpolate a curve at other frequencies or, with `smoothing`, average it over 1/`smoothing` octave around each.

    The average is that of the power over log frequency, by the trapezoidal rule, so the curve's own points may be
    spaced in any way. A band is cut off at the curve's ends. A smoothed curve has no phase.
    """
    if smoothing is None:
        gains = curve.response(frequencies_hz)
        phases_deg = None if curve.phases_deg is None else np.angle(gains, deg=True)
        return replace(curve, frequencies_hz=frequencies_hz, levels_db=magnitude_db(gains), phases_deg=phases_deg)
    octaves = np.log2(curve.frequencies_hz)
    power = 10 ** (curve.levels_db / 10)
    edges = np.clip(np.log2(frequencies_hz)[:, None] + np.array([-0.5, 0.5]) / smoothing, octaves[0], octaves[-1])
    points = np.union1d(octaves, edges)
    at_points = np.interp(points, octaves, power)
    areas = np.r_[np.diff(points) * (at_points[:-1] + at_points[1:]) / 2, 0]
    # Each band is summed by itself: the difference of two running sums would lose a band that is 150 dB down.
    sums = np.add.reduceat(areas, np.searchsorted(points, edges).ravel())[::2]
    levels_db = 10 * np.log10(sums / np.diff(edges)[:, 0])
    header = (*curve.header, f"Smoothed over 1/{smoothing:g} octave")
    return replace(curve, frequencies_hz=frequencies_hz, levels_db=levels_db, phases_deg=None, header=header)


def assumed_band(response: Signal) -> Band:
    """Return where a bare response is taken as valid: from 1 / duration, but at least 10 Hz, to just below Nyquist."""
    low_hz = min(max(1 / response.duration_s, _LOWEST_HZ), _MAX_LOWEST_PER_RATE * response.rate)
    return low_hz, _HIGHEST_PER_RATE * response.rate


def read_source_estimate(path: Path, measurement: int | None = None) -> Estimate:
    """Read an impulse response from a result folder, or from a file with its `assumed_band`.

    `measurement` chooses one of a SOFA file's.
    """
    if path.is_dir():
        return load_estimate(path, read_measurement(path))
    response = read_response(path, measurement=measurement)
    band_hz = assumed_band(response)
    silent = tuple(channel for channel, samples in enumerate(response.samples, 1) if not samples.any())
    delay_s = None if len(silent) == response.channels else peak_and_onset_s(response, band_hz, silent)[0]
    return Estimate(response, band_hz=band_hz, delay_s=delay_s, silent_channels=silent)


def read_source_curve(path: Path, channel: int, measurement: int | None = None) -> Curve:
    """Read one channel's frequency response from a result folder, an impulse response or a curve file.

    A curve file is taken as it is. An impulse response has its delay removed from the phase, as in a folder's FRD file.
    """
    if path.is_dir():
        if (name := frd_name("response", channel)) not in read_measurement(path).files:
            raise InputError(f"{path} has no curve for channel {channel}")
        return read_curve(member_path(path, name))
    if not is_response_file(path):
        return read_curve(path)
    estimate = read_source_estimate(path, measurement)
    if channel > estimate.response.channels or channel in estimate.silent_channels or not estimate.band_hz:
        raise InputError(f"{path} has no response in channel {channel}")
    frequencies_hz = response_frequencies(estimate.band_hz)
    delay_s = estimate.delay_s or 0
    gains = frequency_response(estimate.response, frequencies_hz, delay_s=delay_s)[channel - 1]
    header = (f"delay_s = {delay_s:.9f} is removed from the phase",)
    return Curve(frequencies_hz, magnitude_db(gains), np.angle(gains, deg=True), header=header)
