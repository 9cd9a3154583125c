"""The repeats of one channel, side by side."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ...core.arrays import Complex, Real
from .frames import Frames
from .scene import Scene

BLOCK = 10  # frames
_LEAD_S = 0.05
_AHEAD_S = 0.15


@dataclass(frozen=True)
class Stack:
    """Rows of `length` samples from `starts`. The first `overlap` of each are also the end of the row before."""

    frames: Frames
    samples: Real
    starts: list[int]
    signs: list[int]
    length: int
    overlap: int
    ahead: int  # from here a sweep's bass may ring ahead of the next repeat, which the last lacks

    def cut(self, samples: Real) -> Real:
        """The rows of any signal on the recording's axis, all in one polarity and without their offset."""
        rows = np.array([samples[at : at + self.length] for at in self.starts])
        upright: Real = (rows - rows.mean()) * np.array(self.signs)[:, None]
        return upright

    @cached_property
    def rows(self) -> Real:
        """(repeats, samples)."""
        return self.cut(self.samples)

    @cached_property
    def spectra(self) -> Complex:
        """(repeats, frames, bins). The frames that see the cut at either end are empty."""
        spectra = self.frames.spectra(self.rows)
        spectra[:, 0] = spectra[:, -2:] = 0
        spectra[:, self.ahead // self.frames.hop :, : self.frames.edges[2]] = 0
        return spectra

    def pasted(self, changes: Real) -> Real:
        """Changes to the rows, on the recording's axis."""
        out = np.zeros(len(self.samples))
        for index, (at, sign, change) in enumerate(zip(self.starts, self.signs, changes, strict=True)):
            skip = self.overlap // 2 * bool(index)  # each row is blind at its very ends
            out[at + skip : at + self.length] = sign * change[skip:]
        return out


def stack_of(scene: Scene, channel: int, samples: Real) -> Stack | None:
    """Those that the estimator averages, if two or more were recorded."""
    layout, frames, start = scene.layout, scene.frames, scene.onset(channel)
    starts = [at for at in scene.repeats(start, len(samples)) if at != start or not scene.periodic]
    if len(starts) < 2:
        return None
    lead = (
        layout.period // 8 if scene.periodic else min((layout.period - layout.length) // 4, round(_LEAD_S * scene.rate))
    )
    first = max(-lead - min(2 * BLOCK * frames.hop, layout.period // 4), -starts[0])
    stop = layout.period - lead + min(3 * frames.hop, lead)
    if not scene.periodic:  # what the recording's start has cut from the front is taken from the back
        stop = max(stop, min(first + layout.period + 2 * BLOCK * frames.hop, layout.period - lead // 5))
    if not scene.periodic and layout.period - layout.length < (spare := round(_LEAD_S * scene.rate)):
        # With no gap, the outer repeats differ from the others at their ends.
        first, stop = max(spare, -starts[0]), layout.period - spare
    stop = min(stop, len(samples) - starts[-1])
    if stop - first < 8 * frames.hop:
        return None
    signs = [scene.sign((at - start) // layout.period) for at in starts]
    ahead = stop if scene.periodic else max(layout.period - round(_AHEAD_S * scene.rate), layout.length)
    overlap = max(stop - first - layout.period, 0)
    return Stack(frames, samples, [at + first for at in starts], signs, stop - first, overlap, ahead - first)
