"""Following each steady noise from its stage to the recording."""

from functools import partial, reduce

import numpy as np

from ..core.arrays import Complex, Real
from .chain import Chain, Link


def noise_in_bands(chain: Chain, channels: int, edges_hz: Real) -> Real:
    """The power in each band at the end of a chain that is fed with this many channels."""
    silence: Complex = np.zeros((channels, 1), dtype=np.complex128)
    powers: list[Real] = []
    for index, link in enumerate(chain.links):
        with link.blamed():
            parts = link.stage.noise(len(link.select(silence)), link.context) if link.faulty else ()
        for frequencies_hz, own, width_hz in parts:
            phasors = link.act(silence.repeat(len(frequencies_hz), axis=-1), partial(np.add, own))
            for later in chain.links[index + 1 :]:
                phasors = _through(later, phasors, frequencies_hz / chain.rate)
            powers.append(_in_bands(frequencies_hz, np.abs(phasors) ** 2, width_hz, edges_hz))
        silence = _through(link, silence, np.zeros(1))
    return reduce(np.add, powers, np.zeros((len(silence), len(edges_hz) - 1)))


def _in_bands(frequencies_hz: Real, powers: Real, width_hz: float, edges_hz: Real) -> Real:
    if width_hz:  # a bin that holds an edge is shared between the bands
        borders = np.append(frequencies_hz, frequencies_hz[-1] + width_hz) - width_hz / 2
        cuts = np.union1d(borders, edges_hz.clip(borders[0], borders[-1]))
        frequencies_hz = cuts[:-1]
        powers = powers[:, borders.searchsorted(frequencies_hz, "right") - 1] * (np.diff(cuts) / width_hz)
    bands = edges_hz.searchsorted(frequencies_hz, "right") - (frequencies_hz == edges_hz[-1]) * (not width_hz)
    return np.stack([np.bincount(bands, row, len(edges_hz) + 1)[1:-1] for row in powers])


def _through(link: Link, phasors: Complex, frequencies: Real) -> Complex:
    return link.act(phasors, lambda own: link.kernel.transfer(own, frequencies))
