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
        for frequencies_hz, own in link.stage.noise(len(link.select(silence)), link.context) if link.faulty else ():
            phasors = link.act(silence.repeat(len(frequencies_hz), axis=-1), partial(np.add, own))
            for later in chain.links[index + 1 :]:
                phasors = _through(later, phasors, frequencies_hz / chain.rate)
            powers.append(
                np.stack([np.histogram(frequencies_hz, edges_hz, weights=abs(row) ** 2)[0] for row in phasors])
            )
        silence = _through(link, silence, np.zeros(1))
    return reduce(np.add, powers, np.zeros((len(silence), len(edges_hz) - 1)))


def _through(link: Link, phasors: Complex, frequencies: Real) -> Complex:
    return link.act(phasors, lambda own: link.kernel.transfer(own, frequencies))
