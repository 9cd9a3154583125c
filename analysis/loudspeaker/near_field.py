"""A near-field response below a gated one."""

import numpy as np
from scipy import fft

from ...core import InputError, Signal
from ...core.arrays import Complex, Real, ramp
from ...core.fourier import fast_length, frequency_response
from ...core.signal import require_same_rate
from .gating import Gated

_HALF = 2**0.5  # the crossfade and the match span an octave


def splice(gated: Gated, near: Signal, *, at_hz: float | None = None) -> Signal:
    """The gated response above `at_hz`, and `near` below, with the level and delay that match them around it.

    By default `at_hz` is twice the gate's lowest valid frequency. `near` holds only while the driver is small against
    the wavelength. The baffle's diffraction and a port are not in it.
    """
    far, rate = gated.response, gated.response.rate
    require_same_rate(response=far, **{"near-field response": near})
    if near.channels not in (1, far.channels):
        raise InputError(f"the near-field response has {near.channels} channels, and must have 1 or {far.channels}")
    at_hz = 2 * gated.lowest_hz if at_hz is None else at_hz
    if not gated.lowest_hz <= at_hz <= rate / 4:
        raise InputError(
            f"the splice at {at_hz:g} Hz must lie from the gate's {gated.lowest_hz:.4g} to {rate / 4:g} Hz"
        )
    overlap_hz = np.geomspace(max(at_hz / _HALF, gated.lowest_hz), at_hz * _HALF, 64)
    peaks = np.broadcast_to(np.abs(near.samples).argmax(axis=-1), far.channels)
    lead = int(peaks.max()) + round(4 * rate / at_hz)
    size, start_s = fast_length(lead + near.length + 2 * far.length), far.start_s - lead / rate
    f = fft.rfftfreq(size, 1 / rate)
    share = ramp(np.log(f.clip(1e-9) / overlap_hz[0]) / np.log(overlap_hz[-1] / overlap_hz[0]))
    spectra = share * fft.rfft(np.pad(far.samples, ((0, 0), (lead, 0))), size)
    for channel, onset_s in enumerate(gated.onsets_s):
        if onset_s is not None:
            low = Signal(near.samples[channel % near.channels], rate, onset_s - peaks[channel] / rate)
            gain, delay_s = _match(frequency_response(far, overlap_hz)[channel], low, overlap_hz)
            turn = np.exp(-2j * np.pi * f * (low.start_s + delay_s - start_s))
            spectra[channel] += (1 - share) * gain * fft.rfft(low.samples[0], size) * turn
    return Signal(fft.irfft(spectra, size), rate, start_s)


def _match(far: Complex, near: Signal, frequencies_hz: Real) -> tuple[float, float]:
    """The gain and the delay that bring `near` nearest to `far`. Polarity is kept."""
    own = frequency_response(near, frequencies_hz)[0]
    if not own.all():
        raise InputError("the near-field response is silent at the splice")
    ratio = far / own
    delays_s = np.linspace(-2, 2, 4001) / frequencies_hz.mean()
    fit = (np.exp(2j * np.pi * np.outer(delays_s, frequencies_hz)) @ np.exp(1j * np.angle(ratio))).real
    return float(np.exp(np.mean(np.log(np.abs(ratio))))), float(delays_s[fit.argmax()])
