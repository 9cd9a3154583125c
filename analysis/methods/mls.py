"""The methods `mls` (maximum-length sequence) and `irs` (inverse repeated sequence).

An MLS of order m is a binary signal with the period 2^m - 1, whose circular autocorrelation is an impulse but for a
small offset. One lead-in period brings the device to its steady state. The periods after it are averaged, and their
circular cross-correlation with the sequence is the impulse response. `deconvolution.periodic` does that, by the fast
Hadamard transform or by FFT.
"""

import math
from typing import Annotated, ClassVar, Literal

from pydantic import Field

from ...core import Capture, InputError
from ...core.arrays import Real
from ...core.model import AnyCase
from ..deconvolution.periodic import PeriodicStimulus, estimate_periodic
from ..deconvolution.repetition import Repetition
from ..estimate import Estimate
from .base import Method

LOWEST_ORDER = 8  # 255 samples, about the shortest response of any method
HIGHEST_ORDER = 22  # 87 s at 48 kHz, longer than any room decays
MlsOrder = Annotated[int | None, Field(ge=LOWEST_ORDER, le=HIGHEST_ORDER)]


class Mls(Method):
    """A maximum-length sequence. It is white up to Nyquist; f1 and f2 only limit the band that is reported.

    The stimulus is one lead-in period and then `repeats` periods, which are averaged. The response is one period long,
    so a longer decay wraps round, and gives the finding `time_aliasing`. The true peak lies about 8 dB above
    `level_db`.
    """

    kind = "mls"
    explanation = (
        "Maximum-length sequence: a repeating pattern of two values that sounds like hiss. It spreads a click thinly "
        "over the response, but has little energy in the bass, and distortion turns into spikes that look like echoes."
    )
    drive = "broadband"
    _alternating: ClassVar[bool] = False  # whether every other sample is inverted, and so every other period

    order: MlsOrder = Field(default=None, description="The period is 2^order - 1 samples; it overrides the duration.")
    transform: Annotated[Literal["hadamard", "fft"], AnyCase] = Field(
        default="hadamard", description="How the recording is correlated with the sequence. Both give one response."
    )

    @property
    def _period_samples(self) -> int:
        order = self.order or round(math.log2(self.duration_s * self.rate + 1))
        if not LOWEST_ORDER <= order <= HIGHEST_ORDER:
            raise InputError(
                f"duration is {self.duration_s:g} s, and an MLS of order {LOWEST_ORDER} to {HIGHEST_ORDER} lasts "
                f"{2**LOWEST_ORDER / self.rate:.3g} to {2**HIGHEST_ORDER / self.rate:.3g} s"
            )
        return (1 << order) - 1

    @property
    def _averaged_periods(self) -> int:
        return 2 * self.repeats if self._alternating else self.repeats

    def _periodic_stimulus(self, period: Real) -> PeriodicStimulus:
        """Return the layout of the stimulus whose first period is given."""
        fast = self.transform == "hadamard"
        return PeriodicStimulus(
            period[None], self._averaged_periods, self._band_hz, alternating=self._alternating, hadamard=fast
        )

    def _length(self) -> int:
        return self._period_samples * (self._averaged_periods + 1) + self._gap

    def _waveform(self) -> Real:
        sequence = maximum_length_sequence(self._period_samples.bit_length())
        if self._alternating:
            sequence[1::2] *= -1
        return self._periodic_stimulus(sequence).waveform(self._gap)

    def _repetition(self, played: Real) -> Repetition:
        period = self._period_samples
        return Repetition(0, period, self._averaged_periods + 1, period, alternating=self._alternating)

    def _estimate(self, capture: Capture) -> Estimate:
        return estimate_periodic(capture, self._periodic_stimulus(capture.played.samples[0, : self._period_samples]))


class InverseRepeatedSequence(Mls):
    """The inverse repeated sequence: an MLS with every other sample inverted.

    The MLS's period is odd, so each period of this stimulus is the negative of the one before. Even-order distortion is
    the same in both, and cancels in their difference. Each of the `repeats` is such a pair of periods.
    """

    kind = "irs"
    explanation = (
        "Inverse repeated sequence: an MLS that is played in both polarities by turns. That takes twice the time, and "
        "cancels the spikes of even-order distortion. Those of odd orders remain."
    )
    _alternating: ClassVar[bool] = True


def maximum_length_sequence(order: int) -> Real:
    """Return one period of an MLS: 2^order - 1 samples of +1 and -1."""
    from scipy.signal import max_len_seq

    return 1.0 - 2.0 * max_len_seq(order)[0]
