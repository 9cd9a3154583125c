"""Following each steady noise from its stage to the recording."""

from functools import partial, reduce

import numpy as np

from ..core.arrays import Complex, Real
from ..core.errors import InputError
from .chain import Chain, Link

_BENT = 0.01  # the share of its RMS by which distortion may change the noise: 0.09 dB


def noise_in_bands(chain: Chain, channels: int, edges_hz: Real) -> Real:
    """The power in each band at the end of a chain that is fed with this many channels."""
    _require_small(chain, channels)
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


def _require_small(chain: Chain, channels: int) -> None:
    """Refuse noise that a later stage distorts, since the small-signal path then does not hold. A second is tried."""
    noisy = [link.faulty and link.stage.fault == "noise" for link in chain.links]
    depth = max((index + 1 for index, link in enumerate(chain.links) if link.distorts), default=0)
    if not any(noisy[:depth]):
        return
    values, second = chain.padded(np.zeros((channels, chain.rate)), 0), slice(chain.margin, chain.margin + chain.rate)
    for link, adds in zip(chain.links[:depth], noisy, strict=False):
        out = link.process(values) if adds else link.linear(values)
        if link.distorts and values.any():
            small, change = out[:, second], (link.process(values) - out)[:, second]
            size = np.linalg.norm(small, axis=-1)
            # An offset must not hide what happens to the rest. The last term allows for the filters' ripple.
            varying = change.std(axis=-1) > _BENT * small.std(axis=-1) + 1e-6 * np.abs(small.mean(axis=-1))
            if varying.any() or (np.linalg.norm(change, axis=-1) > _BENT * size).any():
                with link.blamed():
                    raise InputError(
                        "it distorts the noise that reaches it, whose spectrum then has no exact value. "
                        "Put the noise after it, or measure a recording of silence"
                    )
        values = out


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
