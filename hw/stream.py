"""One full-duplex stream, from opening to closing, with no wait that could last for ever.

The buffers of one capture, and the callback that copies from and to them.
"""

import time
from collections.abc import Callable, Iterator
from contextlib import suppress
from typing import Any

import numpy as np

from ..core import Finding, InputError
from ..core.arrays import Real, fades
from . import portaudio
from .cards import Card, accepted_rates, channels_to_open, strict_settings
from .errors import StreamError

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
        for moment, what in events[:_LISTED]:
            yield Finding("dropout", f"the card reported {what} at {moment}: samples may be lost or inserted. {advice}")
        if rest := events[_LISTED:]:
            yield Finding("dropout", f"the card reported {len(rest)} more from {rest[0][0]} to {rest[-1][0]}. {advice}")


STALL_S = 3.0
_POLL_S = 0.02
_RATE_TOLERANCE = 2e-4  # some hosts report their crystal's true rate
# Hosts leave the converters and the bus out of the latency, and on JACK PortAudio 19.6 reports 2^32 samples.
_LEAST_LATENCY_S, _MOST_LATENCY_S = 0.15, 5.0
_INVALID_CHANNEL_COUNT, _INVALID_SAMPLE_RATE, _BAD_COMBINATION = -9998, -9997, -9993


class Duplex:
    """A stream on two cards, or on one twice. Call `close` whatever `open` or `run` raise."""

    def __init__(self, sd: Any, player: Card, recorder: Card, rate: int) -> None:
        self._sd, self._player, self._recorder, self._rate = sd, player, recorder, rate
        self._name = " with ".join(repr(card.name) for card in dict.fromkeys((player, recorder)))
        self._stream: Any = None
        self._tape: Tape | None = None
        self.latency_s = 0.0

    def open(self, outputs: int, inputs: int) -> None:
        """Open at least so many channels. Nothing plays yet."""
        host, cards = self._player.host_api, (self._recorder, self._player)
        channels = (
            channels_to_open(host, inputs, self._recorder.inputs),
            channels_to_open(host, outputs, self._player.outputs),
        )

        def work() -> None:
            self._stream = self._sd.Stream(
                samplerate=self._rate,
                device=tuple(card.index for card in cards),
                channels=channels,
                dtype="float32",
                latency="high",
                extra_settings=tuple(strict_settings(self._sd, host) for _ in cards),
                callback=self._callback,
                clip_off=True,
                dither_off=True,
            )

        self._call(work, "open")
        if abs(self._stream.samplerate / self._rate - 1) > _RATE_TOLERANCE:
            raise InputError(
                f"the soundcard {self._name} was asked for {self._rate} Hz and runs at {self._stream.samplerate:g} Hz. "
                "Use that rate, or change the card's"
            )
        reported_s = float(sum(self._stream.latency))
        self.latency_s = reported_s if _LEAST_LATENCY_S < reported_s < _MOST_LATENCY_S else _LEAST_LATENCY_S

    def run(self, tape: Tape) -> None:
        """Play and record the whole tape. After Ctrl-C, fade out and let the fade leave the card's buffers."""
        self._tape = tape
        try:
            self._call(self._stream.start, "start")
            finished = self._wait(tape, lambda: tape.position >= tape.length, STALL_S)
        except KeyboardInterrupt:
            tape.stopping = True
            self._wait(tape, lambda: tape.silent_for > self.latency_s * self._rate, STALL_S / 3)
            raise
        if not finished:
            portaudio.abandon(self)
            raise StreamError(
                f"the soundcard {self._name} stopped after {max(tape.position, 0) / self._rate:.2f} of "
                f"{tape.length / self._rate:.2f} s. Check that it is connected and that its sound server runs, then "
                "start this program again"
            )

    def close(self) -> None:
        """Release the card, or give up on it."""
        if self._tape:
            self._tape.stopping = True  # in case the stream wakes up
        with suppress(StreamError):
            portaudio.call(lambda: self._stream and self._stream.close(), "close", timeout_s=portaudio.CLOSE_S)
            self._tape = None

    def _callback(self, *arguments: Any) -> None:
        assert self._tape
        self._tape(*arguments)

    def _wait(self, tape: Tape, done: Callable[[], bool], patience_s: float) -> bool:
        """False if the tape stands still. Polls are counted, so that a pause of this whole process is no stall."""
        position, idle = tape.position, 0
        while not done():
            time.sleep(_POLL_S)
            position, idle = tape.position, idle + 1 if tape.position == position else 0
            if idle * _POLL_S > patience_s + self.latency_s:
                return False
        return True

    def _call(self, work: Callable[[], None], verb: str) -> None:
        try:
            portaudio.call(work, f"{verb} the soundcard {self._name}")
        except self._sd.PortAudioError as error:
            raise self._explained(error, verb) from error

    def _explained(self, error: Exception, verb: str) -> Exception:
        code = error.args[1] if len(error.args) > 1 else None
        if code == _INVALID_SAMPLE_RATE:
            rates = set.intersection(*(set(accepted_rates(self._sd, card)) for card in {self._player, self._recorder}))
            others = ", ".join(map(str, sorted(rates - {self._rate})))
            remedy = f"Use {others} Hz (--rate), or change" if others else "Change"
            return InputError(f"the soundcard {self._name} does not run at {self._rate} Hz. {remedy} the card's rate")
        if code == _INVALID_CHANNEL_COUNT:
            return InputError(f"the soundcard {self._name} refuses these channels at {self._rate} Hz. Use lower ones")
        if code == _BAD_COMBINATION:
            return InputError(f"{self._player.host_api} cannot run {self._name}. Use one card, or another host API")
        portaudio.abandon(self)
        return StreamError(
            f"cannot {verb} the soundcard {self._name} ({error}). Close other programs that use it, and check that it "
            "is connected and that its sound server runs"
        )
