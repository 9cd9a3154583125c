"""Following a moment from its stage to the recording, along the channels that carry it."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..core.arrays import Real
from .chain import Chain, Link
from .context import Event
from .kernel import Kernel

_PROBE = 0.02  # the frequency, in cycles per sample, at which the inputs of a mix are compared

Recorded = Callable[[int], list[int]]


@dataclass(frozen=True)
class _Step:
    link: Link
    delay_s: float | None  # None where the stage's fault decides

    def carry(self, time_s: float) -> float:
        return self.link.stage.carry(time_s, self.link.context) if self.delay_s is None else time_s + self.delay_s


def drift_ppm(chain: Chain, channels: int, recorded: Recorded) -> float:
    """The mean drift of the first recorded channel over the stimulus, or over a second before any has played."""
    paths = _paths(chain, channels, None)[1]
    length_s = chain.context.played / chain.rate or 1.0
    clocks = [step for step in paths[recorded(len(paths))[0]] if step.link.stage.fault == "clock"]
    return ((_carried(length_s, clocks) - _carried(0, clocks)) / length_s - 1) * 1e6


def events(chain: Chain, channels: int, recorded: Recorded) -> tuple[Event, ...]:
    """The events that reach the recording, in order. Each has its earliest time among the recorded channels."""
    found = []
    for link in chain.links:
        if own := [event for event in link.context.events if event.stage == link.context.name]:
            strengths, paths = _paths(chain, channels, link)
            heard = [paths[index] for index in recorded(len(paths)) if strengths[index]]
            for event in own:
                time_s = min((_carried(event.time_s, path) for path in heard), default=np.inf)
                if time_s * chain.rate < chain.context.recorded + 0.5:
                    found.append(replace(event, time_s=time_s))
    return tuple(sorted(found, key=lambda event: event.time_s))


def _carried(time_s: float, path: list[_Step]) -> float:
    for step in path:
        time_s = step.carry(time_s)
    return time_s


def _paths(chain: Chain, channels: int, origin: Link | None) -> tuple[Real, list[list[_Step]]]:
    """How strongly what `origin` adds, or else the input, reaches each channel at the end, and by which steps."""
    paths: list[list[_Step]] = [[]]

    def advance(link: Link, own: Real) -> Real:
        """Each row holds a channel's strength and the index of its path. A mix continues its strongest input's."""
        if link is origin:
            return np.tile([1.0, 0.0], (len(own), 1))
        kernel = link.stage.kernel(link.context)
        shares = np.abs(kernel.transfer(np.diag(own[:, 0] + 0j), np.full(len(own), _PROBE)))
        rows = []
        for output, source in enumerate(shares.argmax(axis=-1)):
            taken = Kernel(kernel.taps[output, source], kernel.start) if kernel.taps.ndim == 3 else kernel
            moves = link.faulty and link.stage.fault in ("clock", "dropouts")
            paths.append([*paths[int(own[source, 1])], _Step(link, None if moves else taken.arrival / chain.rate)])
            rows.append((shares[output, source], len(paths) - 1))
        return np.array(rows)

    state: Real = np.tile([float(origin is None), 0.0], (channels, 1))
    for link in chain.links:
        state = link.act(state, partial(advance, link))
    return state[:, 0], [paths[int(index)] for index in state[:, 1]]
