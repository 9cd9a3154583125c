"""The stages `dac` and `adc`: the two halves of a soundcard, after Vanderkooy and Mann."""

from collections.abc import Iterator, Sequence
from itertools import pairwise

from pydantic import Field

from ...core.errors import InputError, blame
from ...core.model import Decibels, Positive, require_below_nyquist
from .. import card
from ..context import Context
from ..stage import Stage
from .clip import Clip
from .dc_offset import DcOffset
from .delay import Delay
from .filter import Filter
from .gain import Gain
from .noise import Noise
from .quantiser import Bits, Dither, Quantiser


class Converter(Stage):
    """What both halves have. Each clips at full scale, and has no other fault that is not asked for."""

    bits: Bits | None = Field(default=None, description="The word length.")
    dither: Dither = True
    passband: float | None = Field(
        default=None, ge=0.05, le=0.49, description="The edge of its linear-phase filter, as a share of the rate."
    )
    highpass_hz: Positive | None = Field(
        default=None, description="The corner of its AC coupling, which is of first order."
    )
    gain_db: Decibels = Field(default=0.0, description="The analogue gain.")
    invert: bool = Field(default=False, description="Whether the polarity is inverted.")
    latency_s: float = Field(default=0.0, ge=0, le=60, description="The shortest latency.")
    latency_spread_s: float = Field(
        default=0.0, ge=0, le=60, description="Each capture's is longer by a random part of this."
    )

    def _digital(self) -> Iterator[Stage]:
        if self.bits:
            yield Quantiser(bits=self.bits, dither=self.dither)
        yield card.FullScale(top=1 - 2.0 ** (1 - self.bits) if self.bits else 1)

    def _latency(self, context: Context) -> Stage:
        return Delay(delay_s=self.latency_s + self.latency_spread_s * context.random("latency").random())

    def _analogue(self, context: Context) -> Iterator[Stage]:
        if self.highpass_hz:
            require_below_nyquist("highpass_hz", self.highpass_hz, context.rate)
            yield Filter(type="highpass", frequency_hz=self.highpass_hz, order=1)
        yield Gain(gain_db=self.gain_db, invert=self.invert)


class Dac(Converter):
    """A soundcard's output."""

    kind = "dac"

    hold: bool = Field(default=False, description="Whether a zero-order hold's loss is left uncorrected.")
    headroom_db: float | None = Field(
        default=None, ge=-20, le=20, description="Where it clips between the samples, which a loud MLS reaches."
    )

    def parts(self, context: Context) -> Sequence[Stage]:
        parts = [*self._digital(), self._latency(context)]
        if self.passband:
            parts.append(card.Band(passband=self.passband))
        if self.headroom_db is not None:
            parts.append(Clip(level_db=self.headroom_db, oversampling=16))
        if self.hold:
            parts.append(card.Hold())
        parts += self._analogue(context)
        if any(dac is self for dac, _ in _linked_pairs(context)):
            parts.append(card.Tap())
        return parts


class Adc(Converter):
    """A soundcard's input."""

    kind = "adc"
    reaches_loopback = True

    loopback: bool = Field(
        default=False, description="Whether the dac's first output is recorded too, as the reference."
    )
    crosstalk_db: float | None = Field(default=None, ge=-200, le=0, description="From each input into every other.")
    output_crosstalk_db: float | None = Field(
        default=None, ge=-200, le=0, description="From the sum of the dac's outputs into every input, below 100 Hz."
    )
    monitor_db: float | None = Field(
        default=None, ge=-200, le=-1, description="Direct monitoring on a looped card: the gain once round the loop."
    )
    monitor_delay_s: float = Field(default=0.001, ge=0, le=1, description="The time round it; 0 if it is analogue.")
    skew_samples: float = Field(default=0.0, ge=-16, le=16, description="How late the even channels are.")
    noise_db: Decibels | None = Field(default=None, description="The RMS of its white noise.")
    dc_offset: float = Field(default=0.0, ge=-1, le=1, description="Re full scale.")

    @property
    def _linked(self) -> bool:
        return self.loopback or self.output_crosstalk_db is not None

    def matched(self) -> Stage:
        return self.model_copy(update={"skew_samples": 0.0, "crosstalk_db": None, "output_crosstalk_db": None})

    def parts(self, context: Context) -> Sequence[Stage]:
        parts: list[Stage] = []
        if self._linked:
            pairs = _linked_pairs(context)
            with blame("loopback" if self.loopback else "output_crosstalk_db"):
                if [adc is self for _, adc in pairs] != [True]:
                    raise InputError("it needs a dac stage before the adc, and only one such pair in the rig")
                if self.channels or pairs[0][0].channels:
                    raise InputError("the dac and the adc must then take all channels. Remove the key 'channels'")
            parts.append(card.Join(loopback=self.loopback, crosstalk_db=self.output_crosstalk_db))
        if self.monitor_db is not None:
            parts.append(card.Monitor(level_db=self.monitor_db, delay_s=self.monitor_delay_s))
        if self.crosstalk_db is not None:
            parts.append(card.Crosstalk(level_db=self.crosstalk_db))
        parts += self._analogue(context)
        if self.passband:
            parts.append(card.Band(passband=self.passband))
        if self.skew_samples:
            parts.append(card.Skew(samples=self.skew_samples))
        parts.append(self._latency(context))
        if self.noise_db is not None:
            parts.append(Noise(level_db=self.noise_db))
        if self.dc_offset:
            parts.append(DcOffset(offset=self.dc_offset))
        return [*parts, *self._digital()]


def _linked_pairs(context: Context) -> list[tuple[Dac, Adc]]:
    """Each dac whose outputs the next converter takes directly."""
    converters = [stage for stage in context.stages.values() if isinstance(stage, Converter)]
    return [
        (dac, adc) for dac, adc in pairwise(converters) if isinstance(dac, Dac) and isinstance(adc, Adc) and adc._linked
    ]
