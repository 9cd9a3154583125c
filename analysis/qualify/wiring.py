"""Whether the cables are there, and how long the way through them takes.

A sweep's answer, compressed into a pulse with no side lobes.
"""

import math

import numpy as np
from scipy import fft

from ...core.arrays import Complex, Real, amplitude, excerpt, fades, power_db
from ...core.fourier import fast_length
from ...core.interpolation import vertex
from .loopback import Bench, TooLateError

BETA = 12.0  # of every Kaiser window here: side lobes at -90 dB
LOBE = 4.0  # half its main lobe, in bins
_CLEAR = 6.0  # times its median, which the envelope of Gaussian noise passes once in 7e10 values


def sweep(rate: int, low_hz: float, high_hz: float, duration_s: float) -> Real:
    """An exponential sweep of peak 1."""
    constant = duration_s / math.log(high_hz / low_hz)
    return np.sin(2 * np.pi * low_hz * constant * np.expm1(np.arange(round(duration_s * rate)) / rate / constant))


def chirp(bench: Bench, level_db: float) -> Real:
    """A short sweep for finding the pulse."""
    samples = sweep(bench.rate, 50, min(0.45 * bench.rate, 20000), 0.2)
    return amplitude(level_db) * samples * fades(len(samples), 0, len(samples) // 100)


class Pulse:
    """The impulse response of one recorded channel, under a window from 0 Hz to `top_hz`. Times are in samples."""

    def __init__(self, bench: Bench, played: Real, recorded: Real, top_hz: float = math.inf) -> None:
        size = fast_length(len(recorded) + len(played))
        top = min(0.38, 17000 / bench.rate, top_hz / bench.rate)
        window = np.kaiser(round(top * size), BETA)
        self._frequencies = np.arange(len(window)) / size
        sent, came = (fft.rfft(x, size)[: len(window)] for x in (excerpt(played, -bench.pad, len(played)), recorded))
        power = np.abs(sent) ** 2
        self._response: Complex = came * sent.conj() / (power + 1e-9 * power.max())
        self._weighted = self._response * window / window.sum()
        self.width = LOBE / top
        self._zero = bench.pad
        # It runs from `pad` before time zero to the last lag at which the whole sweep was recorded.
        envelope = np.roll(np.abs(fft.ifft(self._weighted, size)) * size, bench.pad)
        self.envelope: Real = envelope[: len(recorded) - len(played)].clip(1e-300)
        self.floor = _CLEAR * float(np.median(self.envelope))
        self.index = int(self.envelope.argmax())
        self.height = float(self.envelope[self.index])
        self.found = self.height > self.floor and 0 < self.index < len(self.envelope) - 1

    @property
    def latency(self) -> float:
        """The time of its top."""
        return self.time_near(self.index)

    @property
    def uncertainty(self) -> float:
        """How far noise could move that."""
        return self.width * self.floor / self.height / 2

    def time_near(self, index: int) -> float:
        """The time of a local maximum of the envelope, which is nearly a Gaussian."""
        return index - self._zero + vertex(*np.log(self.envelope[index - 1 : index + 2]))[0]

    def value(self, time: float) -> complex:
        """The analytic pulse at any time."""
        return complex(self._weighted @ np.exp(2j * np.pi * self._frequencies * time))

    def inverted(self, frequency: float) -> bool:
        """The polarity in the octave around `frequency`, in cycles per sample."""
        near = np.abs(self._frequencies / frequency - 1) < 1 / 3
        return bool((self._response[near] @ np.exp(2j * np.pi * self._frequencies[near] * self.latency)).real < 0)


CAPTURES = 8
_FAINTEST = amplitude(-60)  # a lower gain is crosstalk, not a cable
_STEADY_SAMPLES = 0.1
_SKEW_SAMPLES = 0.02  # 3.6 degrees at the Nyquist frequency
_OPEN = ". If you unplugged it to read the crosstalk, ignore this"
_LATE = "or, if the card is very slow, record a longer tail (--tail)"


def check_wiring(bench: Bench) -> bool:
    """Find the loops, quietly at first, and a level that does not clip. False if the first loop is missing."""
    count, names = len(bench.names), bench.names
    for level_db in (bench.drive_db - 50, bench.drive_db - 25, bench.drive_db):
        gains = np.zeros((count, count))  # by output and input
        for output, weights in enumerate(np.eye(count)):
            recorded = bench.play(played := chirp(bench, level_db), weights)
            pulses = [Pulse(bench, played, channel) for channel in recorded]
            gains[output] = [pulse.height * (pulse.found and pulse.height > _FAINTEST) for pulse in pulses]
        if gains.any(axis=1).all() or gains.max() * amplitude(level_db + 25) > 1:
            break
    if count == 2 and gains[0, 1] > 2 * gains[0, 0]:
        message = f"the first output reaches input {names[1]}, not input {names[0]}"
        bench.sheet.blame("swapped", None, "", message, "Swap the cables, or the order of the inputs (--inputs)")
        return False
    wired = np.diag(gains) > gains.max() * amplitude(-40)
    if not wired.all():
        message = f"input {names[int(wired.argmin())]} does not hear its output"
        advice = f"Wire each output to its input and turn both up {_LATE}"
        bench.sheet.blame("no_signal", None, "", message, advice + (_OPEN if wired[0] else ""))
    bench.looped = int(wired.cumprod().sum())
    bench.sheet.inputs = names[: bench.looped]
    bench.gain_db = power_db(float(gains.max()) ** 2)
    bench.drive_db = min(bench.drive_db, round(-14 - bench.gain_db))
    return bool(wired[0])


def check_timing(bench: Bench) -> None:
    """Latency, its spread, skew and polarity."""
    sheet, played = bench.sheet, chirp(bench, bench.drive_db)
    takes = [[Pulse(bench, played, row) for row in bench.play(played)[: bench.looped]] for _ in range(CAPTURES)]
    if not all(pulse.found for take in takes for pulse in take):
        raise TooLateError
    times = np.array([[pulse.latency for pulse in take] for take in takes])
    doubt = float(np.median([max(pulse.uncertainty for pulse in take) for take in takes]))
    bench.latency = (float(times.min()), float(times.max()))
    spread = float(np.ptp(times[:, 0]))
    sheet.read("latency_s", "Latency", [np.median(times[:, 0]) / bench.rate], "s")
    sheet.read("latency_spread_s", f"Its range in {CAPTURES} captures", [spread / bench.rate], "s")
    if spread > max(_STEADY_SAMPLES, 2 * doubt):
        message = f"the latency varies by {1000 * spread / bench.rate:.3g} ms from capture to capture"
        advice = "For absolute delay and phase, loop one channel back and name it with --reference"
        sheet.blame("latency_spread", spread / bench.rate, "s", message, advice)

    inverted = [pulse.inverted(1000 / bench.rate) for pulse in takes[0]]
    sheet.read("polarity", "Polarity", [-1 if flipped else 1 for flipped in inverted], "")
    if any(inverted):
        which = " and ".join(str(name) for name, flipped in zip(bench.names, inverted, strict=False) if flipped)
        advice = "Check the cable's wiring. If the card itself inverts, --reference cancels what both inputs share"
        sheet.blame("polarity", None, "", f"the loop into input {which} inverts", advice)

    skew = float(np.median(times[:, 1] - times[:, 0])) if bench.looped == 2 else None
    sheet.read("skew_samples", "Skew", [skew], "samples", absent="it takes two loops")
    if skew is not None and abs(skew) > max(_SKEW_SAMPLES, doubt):
        message = f"input {bench.names[1]} is {abs(skew):.2f} samples {'late' if skew > 0 else 'early'}"
        advice = (
            f"The phase between the inputs, and against a reference, is {abs(skew) * 360e3 / bench.rate:.2g} degrees "
            "off for each kHz: allow for it"
        )
        sheet.blame("skew", skew, "samples", message, advice)
