"""The best linear fit to a loudspeaker, whose changes near the resonance no short filter resolves."""

from collections.abc import Callable

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real
from ...core.fourier import fast_length


def best_factor(source: Real, target: Real, decay: float) -> Callable[[Real], Complex]:
    """The causal filter of `source` nearest to `target` in least squares, as a function of cycles per sample.

    It is a constant and a bank of broad resonances, none of which dies more slowly than `decay` nepers a sample.
    """
    poles = [complex(-decay, decay)]
    while (omega := poles[-1].imag - poles[-1].real) < np.pi:
        poles.append(complex(-max(decay, omega / 2), omega))

    def basis(frequencies: Real) -> Complex:
        s = 2j * np.pi * frequencies
        pairs = [(-pole.real / (s - pole), -pole.real / (s - pole.conjugate())) for pole in poles]
        return np.stack([s * 0 + 1, *(a + b for a, b in pairs), *(1j * (a - b) for a, b in pairs)], axis=-1)

    # The basis is smooth, so narrow groups of bins can stand for their members.
    size = fast_length(len(source))
    x, y = fft.rfft(source, size), fft.rfft(target, size)
    edges = np.unique(np.geomspace(1, len(x) - 1, 4096).astype(int))
    power, cross = np.add.reduceat(np.abs(x) ** 2, edges), np.add.reduceat(y * x.conj(), edges)
    root = np.sqrt(power + 1e-300)
    rows = basis(np.add.reduceat(np.abs(x) ** 2 * fft.rfftfreq(size), edges) / root**2) * root[:, None]
    wanted = cross / root
    weights = np.linalg.lstsq(np.vstack([rows.real, rows.imag]), np.hstack([wanted.real, wanted.imag]), rcond=1e-6)[0]
    return lambda frequencies: basis(frequencies) @ weights
