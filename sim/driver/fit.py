"""The best linear approximation of a loudspeaker driver's distortion, for a given stimulus.

Part of what the nonlinearity adds is correlated with the linear output, and a measurement sees that part as a change of
the frequency response: compression, and a shifted resonance. The change is too narrow in frequency for a short FIR
filter, so it is fitted with a small bank of resonators on a logarithmic axis.
"""

from collections.abc import Callable, Iterable

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real
from ...core.fourier import fast_length

BIN_GROUPS = 4096  # the most groups of FFT bins, even in log frequency, and each far narrower than a resonator
RANK_TOLERANCE = 1e-6  # combinations of resonators that the stimulus excites 120 dB less than others are dropped


def fit_linear_filter(
    source: Real, target: Real, slowest_decay: float, resonances: Iterable[complex] = ()
) -> Callable[[Real], Complex]:
    """Fit the causal filter H that minimises the sum of |Y - H X|^2 over frequency.

    H is a constant plus a real combination of broad resonators, each a conjugate pair of poles. Each lies above the
    last by that one's decay rate, so their frequencies go as 1, 2, 3, 4.5 and on by factors of 1.5, up to the Nyquist
    frequency. H is smooth, so each narrow group of FFT bins is reduced to one equation: the group's cross-spectrum over
    its power is H at its power-weighted mean frequency. The equations are weighted by that power.

    Parameters
    ----------
    source, target : ndarray
        The filter's input x and its wanted output y, one channel each.
    slowest_decay : float
        The lowest resonator's decay rate in nepers a sample, and its frequency in radians a sample. No other decays
        more slowly, so the filter rings no longer than the driver.
    resonances : iterable of complex
        The poles of further resonators, in the same units, for peaks that the broad ones cannot follow.

    Returns
    -------
    callable
        H, as a function of frequencies in cycles per sample.
    """
    poles = [complex(-slowest_decay, slowest_decay)]
    while (omega := poles[-1].imag - poles[-1].real) < np.pi:
        poles.append(complex(-max(slowest_decay, omega / 2), omega))
    poles += resonances

    def basis(frequencies: Real) -> Complex:
        s = 2j * np.pi * frequencies
        pairs = [(-pole.real / (s - pole), -pole.real / (s - pole.conjugate())) for pole in poles]
        return np.stack([np.ones_like(s), *(a + b for a, b in pairs), *(1j * (a - b) for a, b in pairs)], axis=-1)

    size = fast_length(len(source))
    x, y = (fft.rfft(samples, size) for samples in (source, target))
    group_starts = np.unique(np.geomspace(1, len(x) - 1, BIN_GROUPS).astype(int))
    magnitude = np.sqrt(np.add.reduceat(np.abs(x) ** 2, group_starts) + 1e-300)  # never zero, as it is a divisor
    centres = np.add.reduceat(np.abs(x) ** 2 * fft.rfftfreq(size), group_starts) / magnitude**2
    design = basis(centres) * magnitude[:, None]
    wanted = np.add.reduceat(y * x.conj(), group_starts) / magnitude
    weights = np.linalg.lstsq(np.r_[design.real, design.imag], np.r_[wanted.real, wanted.imag], RANK_TOLERANCE)[0]
    return lambda frequencies: basis(frequencies) @ weights
