"""How the device changes along a broadband stimulus that does not repeat."""

import math
from collections.abc import Sequence

import numpy as np
from scipy import fft

from ...core.arrays import Real, power_db
from .event import Event
from .pair import Comparison
from .scene import Scene
from .variance import SMALLEST, Variance

_FASTEST_HZ = 40.0
_CLEAR = 30.0  # times the median of a periodogram, which chance exceeds once in a thousand million bins
_HARMFUL = 0.03  # of what the prediction misses in a usual band
_FEWEST = 32  # bins


def variance_along(scene: Scene, channel: int, changes: Real, events: Sequence[Event]) -> Variance | None:
    """The gain and delay of each frame against the prediction. None if no change shows.

    Distortion alters the gain too, but with the stimulus's own level and at random. A change is slow, or periodic.
    """
    frames, span = scene.frames, slice(max(scene.start, 0), scene.start + scene.layout.length)
    predicted, heard = scene.predicted(channel)[span], scene.samples[channel, span] + changes[span]
    if (bins := int(_FASTEST_HZ * len(heard) / scene.rate)) < _FEWEST or not predicted.any():
        return None
    both = Comparison(frames, predicted, heard)
    weights = both.widths / np.median(both.difference, axis=0) * np.ones((len(both.signal), 1))
    for event in events:
        weights[
            max((event.start - span.start) // frames.hop - 3, 0) : max((event.stop - span.start) // frames.hop, 0)
        ] = 0
    level = both.signal @ both.widths
    gain, delay = (
        _change(np.sum(weights * seen, axis=-1), np.sum(weights * own, axis=-1), level, bins)
        for seen, own in ((both.louder, both.signal), (both.earlier, both.slope))
    )
    if not (share := gain + delay * float(np.sum(both.slope @ both.widths) / level.sum())):
        return None
    loss_db = power_db(1 + delay * (1.5 * np.pi * scene.band_hz[1] / scene.rate) ** 2)
    gain_db, delay_s = 20 * math.log10(1 + math.sqrt(gain)), math.sqrt(delay) / scene.rate
    rest = float(np.median(both.difference.sum(axis=0) / (both.signal.sum(axis=0) + 1e-300)))
    return Variance(power_db(share), loss_db, gain_db, delay_s, share > max(SMALLEST, _HARMFUL * rest))


def _change(seen: Real, information: Real, level: Real, bins: int) -> float:
    """The mean square of what stands out in the lowest `bins` of a series' spectrum, and does not follow `level`."""
    roots = np.sqrt(information) + 1e-300
    series, basis = seen / roots, np.stack([roots, roots * level / level.mean()], axis=-1)
    series -= basis @ np.linalg.lstsq(basis, series)[0]
    power = np.abs(fft.rfft(series)[1:bins]) ** 2
    clear = power > _CLEAR * np.median(power)
    return 2 * float(power[clear].sum()) / len(series) / (float(information.sum()) + 1e-300)
