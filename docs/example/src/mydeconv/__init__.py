"""Deconvolution by regularised division. It does not import sweeprig."""

import numpy as np

LEAD_S = 0.2  # kept before time zero, where the edges of the band ring


def deconvolve(recording, stimulus, rate):
    """The impulse response from LEAD_S before time zero: H = Y X* / (|X|^2 + e)."""
    size = 2 ** int(np.ceil(np.log2(len(recording) + len(stimulus))))
    x, y = np.fft.rfft(stimulus, size), np.fft.rfft(recording, size)
    power = np.abs(x) ** 2
    response = np.fft.irfft(y * x.conj() / (power + 1e-8 * power.max()), size)
    lead = round(LEAD_S * rate)
    response = np.roll(response, lead)[: lead + len(recording)]
    response[: lead // 2] *= np.sin(np.linspace(0, np.pi / 2, lead // 2)) ** 2
    return response
