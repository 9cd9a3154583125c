"""A response or a curve, from a result folder or from a file."""

from pathlib import Path

import numpy as np

from ..analysis import Estimate
from ..analysis.assemble import times_of
from ..core import Curve, InputError, read_curve, read_response
from ..core.arrays import magnitude_db
from ..core.fourier import frequency_response
from ..core.responses import is_response
from .curve_files import curve_name, fine_frequencies
from .folder import member
from .stored import measurement_in, stored_estimate


def estimate_from(path: Path) -> Estimate:
    """A file says nothing of its valid band, so that is taken as all that it can hold."""
    if path.is_dir():
        return stored_estimate(path, measurement_in(path))
    response = read_response(path)
    band_hz = min(max(1 / response.duration_s, 10), response.rate / 8), 0.49 * response.rate
    silent = tuple(number for number, row in enumerate(response.samples, 1) if not row.any())
    return Estimate(
        response,
        band_hz=band_hz,
        delay_s=None if 1 in silent else times_of(response, band_hz)[0],
        silent_channels=silent,
    )


def curve_from(path: Path, channel: int) -> Curve:
    """A curve file as it is, or one channel of a response with its delay removed."""
    if path.is_dir():
        if (name := curve_name("response", channel)) not in measurement_in(path).files:
            raise InputError(f"{path} has no curve for channel {channel}")
        return read_curve(member(path, name))
    if not is_response(path):
        return read_curve(path)
    estimate = estimate_from(path)
    if channel > estimate.response.channels or channel in estimate.silent_channels or not estimate.band_hz:
        raise InputError(f"{path} has no response in channel {channel}")
    at_hz, delay_s = fine_frequencies(*estimate.band_hz), estimate.delay_s or 0
    gains = frequency_response(estimate.response, at_hz, delay_s=delay_s)[channel - 1]
    header = (f"delay_s = {delay_s:.9f} is removed from the phase",)
    return Curve(at_hz, magnitude_db(gains), np.angle(gains, deg=True), header=header)
