"""The method `mls`."""

import math

from pydantic import Field

from ...core import Capture, InputError
from ...core.arrays import Real
from ..estimate import Estimate
from ..method import Method
from ..periodic import Cycles, estimate_periodic

_LOWEST_ORDER, _HIGHEST_ORDER = 8, 22


class Mls(Method):
    """A maximum-length sequence. It is white up to Nyquist; f1 and f2 only limit the band that is reported."""

    kind = "mls"
    explanation = (
        "Maximum-length sequence: a repeating pattern of two values that sounds like hiss. It spreads a click thinly "
        "over the response, but has little energy in the bass, and distortion turns into spikes that look like echoes."
    )
    drive = "broadband"

    order: int | None = Field(
        None,
        ge=_LOWEST_ORDER,
        le=_HIGHEST_ORDER,
        description="The period is 2^order - 1 samples; it overrides the duration, to which it is otherwise nearest.",
    )

    @property
    def _order(self) -> int:
        order = self.order or round(math.log2(self.duration_s * self.rate + 1))
        if not _LOWEST_ORDER <= order <= _HIGHEST_ORDER:
            raise InputError(
                f"duration is {self.duration_s:g} s, and an MLS of order {_LOWEST_ORDER} to {_HIGHEST_ORDER} lasts "
                f"{2**_LOWEST_ORDER / self.rate:.3g} to {2**_HIGHEST_ORDER / self.rate:.3g} s"
            )
        return order

    def _length(self) -> int:
        return ((1 << self._order) - 1) * (self.repeats + 1) + self._gap

    def _waveform(self) -> Real:
        from scipy.signal import max_len_seq

        sequence = 1.0 - 2.0 * max_len_seq(self._order)[0]
        return Cycles(sequence[None], self.repeats, self._band_hz).waveform(self._gap)

    def _estimate(self, capture: Capture) -> Estimate:
        sequence = capture.played.samples[:, : (1 << self._order) - 1]
        return estimate_periodic(capture, Cycles(sequence, self.repeats, self._band_hz))
