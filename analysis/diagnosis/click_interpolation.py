"""Removing a short click from a waveform by autoregressive interpolation.

A linear predictor is fitted to the sound on both sides of the click. Its error filter cancels that sound and passes
the click, so the forward error first rises at the click's start, and the backward error at its end. Between the two,
the click is estimated from the prediction error and subtracted.

Lengths are in samples. A hop is the step between the short-time spectra in which the click was detected, about 2.5 ms.
"Empirical" marks a threshold that was set by experiment on simulated rigs.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import Real
from .model import NOISE_PEAK_SIGMAS, TINY

_MAX_CLICK_S = 0.002  # the sound on both sides says too little about a longer stretch (empirical)
_MAX_ORDER = 64  # of the predictor that locates the click; the one that removes it has twice the order
_TRAINING_HOPS = 3  # hops of sound on each side of the click, to which a predictor is fitted: about 8 ms
_PEAK_SIGMAS = 7.5  # least peak over the RMS prediction error, or noise would set the click's edges (empirical)
_BODY_RATIO = 0.03  # of the peak prediction error: a click's length is judged 30 dB below it
_JUMP_RATIO = 0.005  # of that peak: a step in the waveform, unlike a click, has no length even 46 dB below it
_TAIL_RATIO = 0.001  # of that peak: a click is removed down to 60 dB below it
_LOCATING_FLOOR = 1e-3  # the predictor that locates a click assumes noise 60 dB below it (empirical)
_REMOVING_FLOOR = 1e-4  # the one that removes it assumes noise 80 dB below it (empirical)
_CONDITIONING = 1e-13  # of the signal's power; keeps the covariance of a noiseless sine invertible
_ENVELOPE_SAMPLES = 13  # over which the click's power is smoothed (empirical)
_ITERATIONS = 3  # of estimating the click and its power in turn


def interpolate_click(samples: Real, near: int, rate: int, hop: int, amplitude: float) -> tuple[int, Real] | None:
    """Locate a click to the sample, and return where it starts and the correction that removes it.

    Parameters
    ----------
    samples : ndarray
        One channel of a recording, or what is left of it once the predicted response to the stimulus is subtracted.
    near, hop : int
        The click starts within `hop` samples of the sample `near`.
    rate : int
        The sample rate in hertz.
    amplitude : float
        Roughly the click's amplitude.

    Returns
    -------
    tuple of int and ndarray, or None
        The first sample, and what to add from there. The correction is empty where the waveform only jumps, which
        leaves no sample between the two rises of the error. None if the click is too long, too faint, or too near
        an end of the samples.
    """
    order = min(hop // 4, _MAX_ORDER)
    max_length = round(_MAX_CLICK_S * rate)
    training = _TRAINING_HOPS * hop
    start = near - hop - order
    stop = near + hop + 2 * max_length + order
    if min(start, len(samples) - stop) < training + hop:
        return None
    taps, error_rms = _error_filter(samples, start, stop, training, order, _LOCATING_FLOOR * amplitude)
    forward = np.abs(np.convolve(samples[start - order : stop], taps, "valid"))
    backward = np.abs(np.convolve(samples[start : stop + order], taps[::-1], "valid"))
    peak = min(forward.max(), backward.max())

    def extent(ratio: float) -> range:
        """Return the samples from the first forward to the last backward error that exceeds `ratio` of the peak."""
        threshold = max(NOISE_PEAK_SIGMAS * error_rms, ratio * peak)
        return range(start + int(np.argmax(forward > threshold)), stop - int(np.argmax(backward[::-1] > threshold)))

    body = extent(_BODY_RATIO)
    whole = extent(_TAIL_RATIO)
    if peak < _PEAK_SIGMAS * error_rms or len(body) > max_length:
        return None
    if not whole or not extent(_JUMP_RATIO):
        return body.start, np.zeros(0)
    # The click's last part lies under the noise, and is still worth removing.
    start = max(whole.start - 2, body.start - max_length // 2)
    stop = min(whole.stop + 2 + len(whole) // 3, body.start + max_length * 3 // 2)
    taps, error_rms = _error_filter(samples, start, stop, training, 2 * order, _REMOVING_FLOOR * amplitude)
    errors = np.convolve(samples[start - 2 * order : stop + 2 * order], taps, "valid")
    return start, -_estimate_click(errors, taps, error_rms, stop - start)


def _error_filter(samples: Real, start: int, stop: int, training: int, order: int, floor: float) -> tuple[Real, float]:
    """Return the prediction-error filter for the sound around a span, and the RMS of its error.

    The filter minimises the forward and backward error (the modified covariance method) over `training` samples before
    `start` and after `stop`, as if white noise of RMS `floor` were added. The error is raised by 1 + 2 order / N in
    power, for N training vectors, since it is to hold for samples outside the fit.
    """
    sides = (samples[start - training : start], samples[stop : stop + training])
    vectors = np.vstack([sliding_window_view(side, order + 1) for side in sides])
    covariance = vectors.T @ vectors / len(vectors)
    covariance = (covariance + covariance[::-1, ::-1]) / 2
    covariance += np.eye(order + 1) * (floor**2 + _CONDITIONING * covariance[0, 0] + TINY)
    taps = np.linalg.solve(covariance, np.eye(order + 1)[0])
    return taps / taps[0], float(np.sqrt((1 + 2 * order / len(vectors)) / taps[0]))


def _estimate_click(errors: Real, taps: Real, error_rms: float, length: int) -> Real:
    """Return the Wiener estimate of a click of `length` samples, from the prediction errors that it touches.

    The errors are e = A c + noise of RMS s, where A convolves the click c with the error filter. With the click's
    variances v, the estimate is c = (A'A + diag(s^2 / v))^-1 A'e, and v is renewed from the smoothed square of c.
    That square is doubled, since a Wiener estimate is too small, and s^2 / 10 is added so that no variance is zero.
    Unlike plain least-squares interpolation, this leaves alone whatever cannot be told from the signal.
    """

    def envelope(samples: Real) -> Real:
        padded = np.pad(samples**2, _ENVELOPE_SAMPLES // 2, "edge")
        return np.convolve(padded, np.ones(_ENVELOPE_SAMPLES) / _ENVELOPE_SAMPLES, "valid")

    convolution = sliding_window_view(np.pad(taps, length - 1), length)[:, ::-1]
    normal = convolution.T @ convolution
    variances = envelope(errors[:length]) + error_rms**2
    for _ in range(_ITERATIONS):
        click: Real = np.linalg.solve(normal + np.diag(error_rms**2 / variances), convolution.T @ errors)
        variances = 2 * envelope(click) + error_rms**2 / 10
    return click
