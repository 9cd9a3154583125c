"""The ends of a sweep. Every order begins and stops with a click, and a part of that lands in the others' windows."""

import math
from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ...core.arrays import Real, excerpt
from .answer import Answer, Decay
from .floor import widened
from .glide import Glide
from .orders import SMEAR, Orders, Separator, rise

_DRY = 0.01  # of the energy may outlast the fade at the top, if that fade is to be used


class Ends:
    """Fades an answer in and out once more, gently, and tells how much of the clicks is left."""

    def __init__(self, glide: Glide, sweep: Real, separate: Separator, orders: int) -> None:
        self._glide, self._separate, rate, low_hz = glide, separate, glide.rate, glide.steady_hz[0]
        slow = (glide.time_s(low_hz) + min(0.4 * glide.constant_s, 8 / glide.f1_hz)) * rate
        position = np.arange(-glide.octave, math.ceil(slow)) / slow
        # What a slower fade would change shows what the quicker one leaves.
        self._opening, self._change = rise(position / 0.7), rise(position / 0.7) - rise(position)
        self._reach_hz = glide.f1_hz * math.exp(slow / rate / glide.constant_s) + 8 * SMEAR / glide.constant_s
        self._start = Separator(replace(glide, length=math.ceil(slow), steady_hz=(low_hz, self._reach_hz)), orders)
        self._closing = rise(np.linspace(1, 0, math.ceil(glide.closing_s * rate)))
        # What a wire would read: the sweep's own end, and any flaw in its samples.
        wire = np.pad(sweep, (glide.octave, 0))
        self._open_wire, self._closed_wire = self._faded(wire, close=False), self._faded(wire, close=True)

    def soften(self, answer: Answer, decay: Decay) -> tuple[Orders, Callable[[int, Real], tuple[Real, Real]]]:
        """The orders of the faded answer, and the power that leaks into one of them: from the start, and on a wire.

        A reverberant answer is not faded out, since its highest frequencies would lose their decay.
        """
        dry = decay.beyond(self._closing, self._glide.steady_hz[1] / 1.5) < _DRY
        wire = self._closed_wire if dry else self._open_wire
        start = self._start(excerpt(answer.samples, 0, len(self._change)) * self._change, self._glide.octave)

        def leakage(order: int, frequencies_hz: Real) -> tuple[Real, Real]:
            click = np.abs(start.spectrum(order, frequencies_hz)) * (frequencies_hz < order * self._reach_hz)
            own = widened(np.abs(wire.spectrum(order, frequencies_hz))) ** 2 * decay.power(frequencies_hz)
            return np.maximum.accumulate(click[::-1])[::-1] ** 2, own

        return self._faded(answer.samples, close=dry), leakage

    def _faded(self, samples: Real, *, close: bool) -> Orders:
        glide = self._glide
        stop = glide.octave + round(glide.time_s(glide.steady_hz[1]) * glide.rate)
        faded = excerpt(samples, 0, max(stop if close else len(samples), len(self._opening), len(self._closing)))
        faded[: len(self._opening)] *= self._opening
        if close:
            faded[-len(self._closing) :] *= self._closing
        return self._separate(faded, glide.octave)
