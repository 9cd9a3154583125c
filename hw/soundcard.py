"""The soundcard Device."""

import math
from collections.abc import Sequence
from contextlib import closing
from typing import Annotated, Any

from pydantic import Field

from ..core import Capture, Device, Finding, InputError, Signal
from ..core.levels import levels
from ..core.limits import check_size
from ..core.model import Channel, Channels, Model, Rate
from . import portaudio
from .cards import Card, choose_pair, listed
from .errors import Interrupted, StreamError
from .stream import Duplex, Tape

_SLACK_DB = 0.01  # lets a sine whose samples are at the ceiling pass


class _Settings(Model):
    rate: Rate
    outputs: Channels | None
    inputs: Channels | None
    reference: Channel | None
    tail_s: Annotated[float, Field(ge=0, le=3600)]
    lead_in_s: Annotated[float, Field(ge=0, le=60)]
    host_api: str | None
    ceiling_db: Annotated[float, Field(ge=-200, le=20)]


class Soundcard(Device):
    """A real card. `name` is its index, its name or a unique part of that; `input_name` is another card that records.

    The signal's channels feed `outputs` (by default 1, 2, ...); one channel feeds all that are named, and the others
    get zeros. The recording holds `inputs`: by default channel 1, or 2 if that is the loopback channel `reference`.
    It begins as the first sample is handed over, after `lead_in_s` of silence, so it includes the card's latency.
    It runs `tail_s`, and the latency that the card reports (0.15 s at least), past the signal.

    A signal whose true peak lies above `ceiling_db` is refused. Each capture opens its own stream, and may have
    another latency. One that ends early raises StreamError or Interrupted, which hold what was recorded.
    """

    def __init__(
        self,
        name: str | int,
        *,
        rate: int,
        outputs: Sequence[int] | None = None,
        inputs: Sequence[int] | None = None,
        reference: int | None = None,
        tail_s: float = 1.0,
        lead_in_s: float = 0.25,
        input_name: str | int | None = None,
        host_api: str | None = None,
        ceiling_db: float = -6.0,
    ) -> None:
        routing: dict[str, Any] = {"outputs": outputs, "inputs": inputs, "reference": reference, "host_api": host_api}
        self._settings = given = _Settings(
            rate=rate, tail_s=tail_s, lead_in_s=lead_in_s, ceiling_db=ceiling_db, **routing
        )
        if given.outputs and len(set(given.outputs)) < len(given.outputs):
            raise InputError(f"outputs is {list(given.outputs)}, which names a channel twice")
        self.rate, self.ceiling_db = given.rate, given.ceiling_db
        self._inputs = [*(given.inputs or [2 if given.reference == 1 else 1]), *filter(None, [given.reference])]
        self._sd = portaudio.load(host_api)
        self.output_card, self.input_card = choose_pair(listed(self._sd, host_api), name, input_name)
        _require_channel(self.output_card, "output", max(given.outputs or [1]), self.output_card.outputs)
        _require_channel(self.input_card, "input", max(self._inputs), self.input_card.inputs)
        with self._duplex() as stream:  # only opening shows whether both directions run together at this rate
            stream.open(max(given.outputs or [1]), max(self._inputs))

    def play_record(self, signal: Signal) -> Capture:
        outputs = self._checked(signal)
        tape = None
        try:
            with self._duplex() as stream:
                stream.open(max(outputs), max(self._inputs))
                tape = self._tape(signal, outputs, stream.latency_s)
                stream.run(tape)
        except StreamError as error:
            error.capture = self._capture(signal, tape, "the stream stopped")
            raise
        except KeyboardInterrupt:
            interrupted = Interrupted()
            interrupted.capture = self._capture(signal, tape, "it was interrupted")
            raise interrupted from None
        capture = self._capture(signal, tape, "")
        assert capture
        return capture

    def check(self, signal: Signal) -> None:
        self._checked(signal)

    def _duplex(self) -> "closing[Duplex]":
        return closing(Duplex(self._sd, self.output_card, self.input_card, self.rate))

    def _checked(self, signal: Signal) -> Sequence[int]:
        """The outputs for a signal that is safe to play."""
        super().check(signal)
        outputs = self._settings.outputs or range(1, signal.channels + 1)
        if signal.channels not in (1, len(outputs)):
            raise InputError(f"the signal has {signal.channels} channels, and outputs names {len(outputs)}")
        _require_channel(self.output_card, "output", max(outputs), self.output_card.outputs)
        level = levels(signal)
        if level.peak_db > 0:
            raise InputError(
                f"the signal's samples reach {level.peak_db:+.3g} dBFS, above full scale, which no ceiling_db "
                "(--ceiling) allows. Lower its level"
            )
        if level.true_peak_db > self.ceiling_db + _SLACK_DB:
            excess_db = math.ceil(10 * (level.true_peak_db - self.ceiling_db)) / 10
            raise InputError(
                f"the signal's true peak is {level.true_peak_db:.2f} dBFS, above the ceiling of {self.ceiling_db:g} "
                f"dBFS. Lower its level by {excess_db:g} dB or, if ears and loudspeakers are safe, raise ceiling_db "
                "(--ceiling)"
            )
        return outputs

    def _tape(self, signal: Signal, outputs: Sequence[int], latency_s: float) -> Tape:
        length = signal.length + round(self._settings.tail_s * self.rate) + math.ceil(latency_s * self.rate)
        check_size("the capture", length, len(self._inputs))
        columns = [number - 1 for number in outputs], [number - 1 for number in self._inputs]
        lead_in = round(self._settings.lead_in_s * self.rate)
        return Tape(signal.samples, *columns, rate=self.rate, lead_in=lead_in, length=length)

    def _capture(self, signal: Signal, tape: Tape | None, cause: str) -> Capture | None:
        if tape is None or tape.position <= 0:
            return None
        samples, findings = tape.recorded(signal.start_s)
        if (length := samples.shape[-1]) < tape.length:
            share = f"{length / self.rate:.2f} of {tape.length / self.rate:.2f} s"
            findings.append(Finding("truncated", f"the recording holds {share}, because {cause}. Measure again"))
        reference = None
        if self._settings.reference:
            samples, reference = samples[:-1], Signal(samples[-1], self.rate, signal.start_s)
        recording = Signal(samples, self.rate, signal.start_s)
        return Capture(recording, signal, reference=reference, findings=tuple(findings))


def _require_channel(card: Card, role: str, number: int, available: int) -> None:
    if number > available:
        raise InputError(
            f"{role} channel {number} was asked for, and the soundcard {card.name!r} has {available}. Use channels up "
            f"to {available}, or another card"
        )
