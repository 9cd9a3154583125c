"""The buffers of one capture, and the callback that copies from and to them."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from ..core import Finding
from ..core.arrays import Real, fades

FADE_S = 0.05

# The fifth flag, priming, loses nothing.
_FLAGS = ("input_underflow", "input_overflow", "output_underflow", "output_overflow")
_LISTED = 20
# With PortAudio's clipping off, +1.0 would wrap round in a converter of integers.
_TOP = np.nextafter(np.float32(1), np.float32(0))


class Tape:
    """Plays `samples` on the columns `outputs` after `lead_in` frames, and from then on records the columns `inputs`.

    `position` counts frames from the first sample, so it is negative during the lead-in.
    """

    def __init__(
        self, samples: Real, outputs: list[int], inputs: list[int], *, rate: int, lead_in: int, length: int
    ) -> None:
        self.rate, self.length, self.position = rate, length, -lead_in
        self.stopping = False
        self.silent_for = 0  # frames since the fade ended
        self._outputs, self._inputs = np.array(outputs), np.array(inputs)
        self._play = np.ascontiguousarray(samples.T, dtype=np.float32).clip(-1, _TOP)
        self._record = np.full((length, len(inputs)), 0, dtype=np.float32)  # written now, so no page faults later
        self._fade = fades(round(FADE_S * rate), 0, round(FADE_S * rate)).astype(np.float32)[:, None]
        self._flagged: list[tuple[int, Any]] = []

    def __call__(self, heard: Real, out: Real, frames: int, time: object, status: Any) -> None:
        start, stop = self.position, self.position + frames
        out.fill(0)  # it comes uninitialised
        first = max(start, 0)
        if first < (last := min(stop, len(self._play))):
            out[first - start : last - start, self._outputs] = self._play[first:last]
        if first < (last := min(stop, self.length)):
            self._record[first:last] = heard[first - start : last - start, self._inputs]
            if status:
                self._flagged.append((first, status))
        if self.stopping:
            gains, self._fade = self._fade[:frames], self._fade[frames:]
            out[: len(gains)] *= gains
            out[len(gains) :] = 0
            self.silent_for += frames - len(gains)
        self.position = stop

    def recorded(self, start_s: float) -> tuple[Real, list[Finding]]:
        """What has come in so far, as (channels, length), with its dropouts."""
        samples = self._record[: max(self.position, 0)].T
        findings = list(self._dropouts(start_s))
        if (broken := ~np.isfinite(samples)).any():
            time_s = start_s + int(broken.any(axis=0).argmax()) / self.rate
            message = f"the card gave {broken.sum()} NaN or infinite samples from {time_s:.3f} s on, kept as zeros"
            findings.append(Finding("dropout", f"{message}. Check its driver and any plug-in in the path"))
            samples = np.where(broken, 0, samples)
        return samples, findings

    def _dropouts(self, start_s: float) -> Iterator[Finding]:
        events = [
            (f"{start_s + first / self.rate:.3f} s", " and ".join(names))
            for first, status in self._flagged
            if (names := [flag.replace("_", " ") for flag in _FLAGS if getattr(status, flag)])
        ]
        advice = "Close other programs or enlarge the card's buffer, and measure again"
        for time, what in events[:_LISTED]:
            yield Finding("dropout", f"the card reported {what} at {time}: samples may be lost or inserted. {advice}")
        if rest := events[_LISTED:]:
            yield Finding("dropout", f"the card reported {len(rest)} more from {rest[0][0]} to {rest[-1][0]}. {advice}")
