"""Finding the exponential sweep in a stimulus."""

from dataclasses import replace

from ...core import Capture, Signal
from ...core.arrays import excerpt
from ..distortion.answer import Run
from ..distortion.glide import recognise
from ..division import one_channel
from ..method import Method
from ..methods.sweep import Exponential
from ..repetition import period_of
from ..transient import sounding


def rising_sweeps(capture: Capture, method: Method | None) -> tuple[Capture, Run | None]:
    """The capture as if its rising exponential sweeps alone had been played, and their run if it has any."""
    if isinstance(method, Exponential) and not method._descends:
        sweeps = method._sweeps_of(method._unmarked(capture))
        return sweeps, method._run(sweeps)
    if method:
        return capture, None
    played, repeats = one_channel(capture.played), 1
    first, last = sounding(played)
    if period := period_of(played[first:last]):
        own = sounding(played[first : first + period], 1e-3)[1]
        repeats, played = round((last - first - own) / period) + 1, excerpt(played, 0, first + (own + period) // 2)
    glide = recognise(played, capture.played.rate)
    alone = replace(capture, played=Signal(played, capture.played.rate, capture.played.start_s))
    return alone, Run(glide, repeats, period) if glide else None
