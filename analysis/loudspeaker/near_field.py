"""The bass of a vented loudspeaker, from near-field measurements of its cone and its port.

Close to a small piston of the radius a, the pressure is 2 r / a times that at a far distance r in half space (Keele,
"Low-frequency loudspeaker assessment by nearfield sound-pressure measurement", 1974). So two radiators add in the far
field as their near-field pressures do when each is weighted by its radius.
"""

import math

import numpy as np
from scipy import fft

from ...core import InputError, Signal
from ...core.arguments import checks_signals
from ...core.arrays import Band
from ...core.fourier import fast_length, frequency_response, log_frequencies
from ...core.signal import require_same_rate
from .spectra import smoothed_response

SPEED_OF_SOUND_M_PER_S = 343.0
TUNING_RANGE_HZ = (10.0, 300.0)  # where a box's tuning is sought: from the largest subwoofer to a desktop loudspeaker
MIN_SPAN = 1.4  # the band must reach half an octave to each side of the tuning, or the phases there are not settled
SEARCH_PERIODS = 4  # of the tuning, to each side of the delay between the two peaks, which lies within one
MAX_MISFIT = 0.1  # of the cone's energy. Crosstalk and a room leave about a hundredth, and unrelated responses half.
MAX_SPAN_S = 600.0  # of the two responses together, which bounds the memory


@checks_signals
def sum_cone_and_port(cone: Signal, port: Signal, *, cone_area_m2: float, port_area_m2: float) -> Signal:
    """Add the near-field responses of a loudspeaker's cone and its port, weighted for their sizes.

    The sum is cone + sqrt(port area / cone area) port. It has the shape of the far-field response in half space, up to
    about the frequency at which the cone's circumference is one wavelength.

    Parameters
    ----------
    cone, port : Signal
        The impulse responses, of one channel each, measured with one gain. They must share a time axis, as they do
        against a reference channel: below the tuning they nearly cancel, and a millisecond between them matters.
    cone_area_m2, port_area_m2 : float
        The radiating areas. A passive radiator counts as a port.

    Returns
    -------
    Signal
        The impulse response of the whole loudspeaker, on the scale and the time axis of the cone's near field.

    Raises
    ------
    InputError
        If the rates differ, a response has several channels, or an area is not positive.
    """
    require_same_rate(cone=cone, port=port)
    if (cone.channels, port.channels) != (1, 1):
        raise InputError(f"the cone has {cone.channels} channel(s) and the port {port.channels}. Give one of each")
    if not (0 < cone_area_m2 < math.inf and 0 < port_area_m2 < math.inf):
        raise InputError(f"the areas are {cone_area_m2:g} and {port_area_m2:g} square metres. Both must be above 0")
    if abs(port.start_s - cone.start_s) > MAX_SPAN_S:
        raise InputError(f"the responses start at {cone.start_s:g} and {port.start_s:g} s. Put them on one time axis")
    offset = (port.start_s - cone.start_s) * cone.rate
    lead = max(0, -math.floor(offset))
    size = fast_length(lead + max(cone.length, math.ceil(offset) + port.length))
    shift = np.exp(-2j * np.pi * fft.rfftfreq(size) * (lead + offset))
    samples = math.sqrt(port_area_m2 / cone_area_m2) * fft.irfft(fft.rfft(port.samples, size) * shift, size)
    samples[:, lead : lead + cone.length] += cone.samples
    return Signal(samples, cone.rate, cone.start_s - lead / cone.rate)


def near_field_limit_hz(area_m2: float) -> float:
    """Return the frequency at which a piston's circumference is one wavelength. Its near field is 0.4 dB low there."""
    return SPEED_OF_SOUND_M_PER_S / (2 * math.sqrt(math.pi * area_m2))


def port_delay(cone: Signal, port: Signal, band_hz: Band) -> tuple[float, float]:
    """Return how many seconds late the port's response lies on its time axis, and the box's tuning in Hz.

    The cone drives the port through the box's air, so around the tuning cone = -port (a + b s + c s^2), with s = j
    omega and positive a and c, whatever the driver is. The delay is the one with which that fits best. Leaks near the
    port bias it by up to 1 / QL radians at the tuning. `band_hz` is where both responses are valid.

    InputError is raised if the band does not surround the tuning, or the responses are not so related.
    """
    low_hz = max(band_hz[0], TUNING_RANGE_HZ[0])
    high_hz = min(band_hz[1], TUNING_RANGE_HZ[1])
    candidates_hz = log_frequencies(low_hz, high_hz, 48) if low_hz < high_hz else np.array([band_hz[0]])
    cone_level, port_level = (np.abs(smoothed_response(each, candidates_hz, 12)[0]) for each in (cone, port))
    tuning_hz = float(candidates_hz[np.argmax(np.arctan2(port_level, cone_level))])
    if not band_hz[0] * MIN_SPAN <= tuning_hz <= band_hz[1] / MIN_SPAN:
        raise InputError("they show no tuning half an octave inside their band. Start the stimulus lower")
    hz = np.linspace(max(tuning_hz / 2, band_hz[0]), min(2 * tuning_hz, band_hz[1]), 128)
    cone_gains, port_gains = (frequency_response(each, hz)[0] for each in (cone, port))
    peaks_s = [each.times_s[np.abs(each.samples[0]).argmax()] for each in (cone, port)]
    delays_s = peaks_s[1] - peaks_s[0] + np.arange(-SEARCH_PERIODS, SEARCH_PERIODS, 1 / 360) / tuning_hz
    design = -port_gains[:, None] * (1j * hz[:, None] / tuning_hz) ** np.arange(3)
    wanted = cone_gains[:, None] * np.exp(-2j * np.pi * np.outer(hz, delays_s))
    real_design, real_wanted = (np.r_[each.real, each.imag] for each in (design, wanted))
    coefficients = np.linalg.lstsq(real_design, real_wanted)[0]
    misfits = np.sum((real_design @ coefficients - real_wanted) ** 2, axis=0)
    best = int(misfits.argmin())
    if not misfits[best] < MAX_MISFIT * np.sum(np.abs(cone_gains) ** 2):
        raise InputError("they are not related as a box's cone and its port are")
    if min(coefficients[::2, best]) <= 0:
        raise InputError("they are not in antiphase below the tuning and in phase above it, so one may be inverted")
    return float(delays_s[best]), tuning_hz
