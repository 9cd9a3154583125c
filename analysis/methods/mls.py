"""The method `irs`.

The method `mls`.
"""

import math
from dataclasses import replace
from typing import Annotated, Literal

from pydantic import Field

from ...core import Capture, InputError
from ...core.arrays import Real
from ...core.model import AnyCase
from ..deconvolution.periodic import Cycles, estimate_periodic
from ..deconvolution.repetition import Repetition
from ..estimate import Estimate
from .base import Method

LOWEST_ORDER, HIGHEST_ORDER = 8, 22


class Mls(Method):
    """A maximum-length sequence. It is white up to Nyquist; f1 and f2 only limit the band that is reported."""

    kind = "mls"
    explanation = (
        "Maximum-length sequence: a repeating pattern of two values that sounds like hiss. It spreads a click thinly "
        "over the response, but has little energy in the bass, and distortion turns into spikes that look like echoes."
    )
    drive = "broadband"

    order: int | None = Field(
        default=None,
        ge=LOWEST_ORDER,
        le=HIGHEST_ORDER,
        description="The period is 2^order - 1 samples; it overrides the duration, to which it is otherwise nearest.",
    )
    transform: Annotated[Literal["hadamard", "fft"], AnyCase] = Field(
        default="hadamard", description="How the sequence is undone. Both give the same response."
    )

    @property
    def _order(self) -> int:
        order = self.order or round(math.log2(self.duration_s * self.rate + 1))
        if not LOWEST_ORDER <= order <= HIGHEST_ORDER:
            raise InputError(
                f"duration is {self.duration_s:g} s, and an MLS of order {LOWEST_ORDER} to {HIGHEST_ORDER} lasts "
                f"{2**LOWEST_ORDER / self.rate:.3g} to {2**HIGHEST_ORDER / self.rate:.3g} s"
            )
        return order

    @property
    def _periods(self) -> int:
        return self.repeats

    def _cycles(self, sequence: Real) -> Cycles:
        return Cycles(sequence[None], self._periods, self._band_hz, hadamard=self.transform == "hadamard")

    def _length(self) -> int:
        return ((1 << self._order) - 1) * (self._periods + 1) + self._gap

    def _waveform(self) -> Real:
        cycles = self._cycles(sequence_of(self._order))
        return replace(cycles, realisations=cycles.realisations * cycles.signs).waveform(self._gap)

    def _repetition(self, played: Real) -> Repetition:
        period = (1 << self._order) - 1
        return Repetition(0, period, self._periods + 1, period, alternating=self._cycles(played[:period]).alternating)

    def _estimate(self, capture: Capture) -> Estimate:
        return estimate_periodic(capture, self._cycles(capture.played.samples[0, : (1 << self._order) - 1]))


def sequence_of(order: int) -> Real:
    """One period, of plus and minus 1."""
    from scipy.signal import max_len_seq

    return 1.0 - 2.0 * max_len_seq(order)[0]


class InverseRepeatedSequence(Mls):
    """The inverse repeated sequence: an MLS with every other sample inverted.

    Its length is odd, so it comes again inverted, and the difference of two periods holds no even order. Each repeat
    is such a pair.
    """

    kind = "irs"
    explanation = (
        "Inverse repeated sequence: an MLS that is played in both polarities by turns. That takes twice the time, and "
        "cancels the spikes of even-order distortion. Those of odd orders remain."
    )

    @property
    def _periods(self) -> int:
        return 2 * self.repeats

    def _cycles(self, sequence: Real) -> Cycles:
        return replace(super()._cycles(sequence), alternating=True)
