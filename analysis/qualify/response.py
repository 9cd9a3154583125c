"""Gain, passband, hidden resampling and direct monitoring, from a sweep on each output.

A loop's gain against frequency, and where its band ends.

Direct monitoring. It sends the input back out, so a looped card echoes.
"""

import math
from typing import NamedTuple

import numpy as np
from scipy import fft

from ...core.arrays import Real, amplitude, power_db
from ...core.fourier import fast_length, log_frequencies
from ...core.interpolation import PASSBAND
from .loopback import Bench
from .wiring import Pulse, sweep

FAINTEST_DB = -70.0


class Echo(NamedTuple):
    """The signed gain once round the loop, and its delay in samples."""

    gain: float
    delay: float

    @property
    def level_db(self) -> float:
        """The gain's level."""
        return power_db(self.gain**2)


def find_echo(pulse: Pulse) -> Echo | None:
    """The strongest copy after the pulse. A filter's ripple makes one as strong before it, and does not count."""
    envelope, top = pulse.envelope, pulse.index
    later = np.arange(top + round(pulse.width), len(envelope) - 1)
    mirrored = np.where(later <= 2 * top, envelope[(2 * top - later).clip(0)], 0)
    least = np.maximum(max(pulse.floor, pulse.height * amplitude(FAINTEST_DB)), 3 * mirrored)
    peaks = later[envelope[later] > np.maximum.reduce([envelope[later - 1], envelope[later + 1], least])]
    if not pulse.found or not len(peaks):
        return None
    time = pulse.time_near(int(peaks[envelope[peaks].argmax()]))
    ratio = pulse.value(time) / pulse.value(pulse.latency)
    return Echo(float(np.copysign(abs(ratio), ratio.real)), time - pulse.latency)


LOWEST_HZ = 2.0
_PER_OCTAVE = 192


class Curve:
    """The level re 1 kHz, from a sweep's recording with white noise of the power `noise`, and less any echo."""

    def __init__(self, played: Real, recorded: Real, rate: int, noise: float, echo: Echo | None = None) -> None:
        from scipy.ndimage import median_filter

        size = fast_length(max(len(recorded), 4 * rate))
        undo = np.ones(size // 2 + 1)
        if echo:
            undo = np.abs(1 - echo.gain * np.exp(-2j * np.pi * fft.rfftfreq(size) * echo.delay)) ** 2
        self.hz = log_frequencies(LOWEST_HZ, PASSBAND * rate, _PER_OCTAVE)
        first, last = (np.rint(self.hz * 2 ** (side / _PER_OCTAVE) * size / rate).astype(int) for side in (-0.5, 0.5))

        def bands(power: Real) -> Real:
            return np.add.reduceat(power, np.column_stack([first, last + 1]).ravel())[::2]

        sent = bands(np.abs(fft.rfft(played, size)) ** 2)
        hiss = bands(undo * noise * len(recorded)) / sent
        power = bands(undo * np.abs(fft.rfft(recorded, size)) ** 2) / sent - hiss
        # A median leaves slopes as they are, and drops hum.
        level_db = 10 * np.log10(median_filter(power, _PER_OCTAVE // 4 + 1, mode="nearest").clip(1e-30))
        self._middle = int(np.searchsorted(self.hz, 1000))
        self.gain_db = float(level_db[self._middle])
        self.level_db = level_db - self.gain_db
        self.noise_db = 10 * np.log10(hiss.clip(1e-30)) - self.gain_db

    def at(self, frequency_hz: float) -> float:
        """The level at a frequency."""
        return float(np.interp(frequency_hz, self.hz, self.level_db))

    def span_db(self, low_hz: float, high_hz: float) -> float:
        """From the least to the greatest level in a band, short of any cliff."""
        if cliff := self.cliff():
            high_hz = min(high_hz, 0.85 * cliff[0])
        return float(np.ptp(self.level_db[(self.hz > low_hz) & (self.hz < high_hz)]))

    def edge(self, direction: int, down_db: float, up_db: float = np.inf) -> float | None:
        """Where it first leaves these limits, going up (1) or down (-1) from 1 kHz."""
        hz, level = self.hz[self._middle :: direction], self.level_db[self._middle :: direction]
        excess = np.maximum(-level - down_db, level - up_db)
        if not (outside := int((excess > 0).argmax())):
            return None
        return float(np.interp(0, excess[outside - 1 : outside + 1], hz[outside - 1 : outside + 1]))

    def cliff(self) -> tuple[float, float] | None:
        """Where a digital filter's skirt is 6 and 20 dB below the level just before it. A gentle slope is none."""
        if (foot := self.edge(1, 20)) is None or (shoulder_db := self.at(0.8 * foot)) < -6:
            return None
        beyond = (self.hz > 0.8 * foot) & (self.hz < 1.1 * foot)
        fall = np.maximum.accumulate(shoulder_db - self.level_db[beyond])
        if fall[-1] < 20:
            return None
        half, tenth = np.interp([6, 20], fall, self.hz[beyond])
        return float(half), float(tenth)


_RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 176400, 192000)
_GAIN_DB, _BALANCE_DB, _FLAT_DB, _CABLE_DB = 1.0, 0.2, 1.0, 6.0
_EARLY = 0.455  # of the rate. A converter's own filter is still flat there; at 48 kHz, 44.1 kHz would end at 0.459.
_SLACK = 0.032  # of the frequency, from -6 to -20 dB. A skirt of 100 dB from 0.45 to 0.5 takes 0.02.


def check_response(bench: Bench) -> bool:
    """False if the path is so uneven that it may hold a loudspeaker."""
    curves, echoes, pulses = zip(*(_sweep(bench, channel) for channel in range(bench.looped)), strict=True)
    if (span_db := max(curve.span_db(200, 3000) for curve in curves)) > _CABLE_DB:
        bench.sheet.faults.clear()  # they would blame the card for a room
        message = f"the response spans {span_db:.1f} dB from 200 Hz to 3 kHz, which no cable does"
        advice = "Use cables, not a loudspeaker and a microphone. Switch off effects and direct monitoring"
        bench.sheet.blame("uneven", span_db, "dB", message, advice)
        return False
    _check_monitoring(bench, echoes, pulses)
    _check_gain(bench, [curve.gain_db for curve in curves])
    _check_band(bench, curves)
    return all(curve.span_db(50, min(8000, 0.4 * bench.rate)) < _CABLE_DB for curve in curves)


def _sweep(bench: Bench, channel: int) -> tuple[Curve, Echo | None, Pulse]:
    played, other = (amplitude(bench.drive_db) * sweep(bench.rate, LOWEST_HZ, bench.rate / 2, s) for s in (2.0, 1.3))
    weights, noise = np.eye(len(bench.names))[channel], float(bench.noise[channel])
    recorded = bench.play(played, weights)[channel]
    cliff = Curve(played, recorded, bench.rate, noise).cliff()
    top_hz = 0.85 * cliff[0] if cliff else math.inf
    pulse = Pulse(bench, played, recorded, top_hz)
    if echo := find_echo(pulse):  # dropouts and distortion also make copies, but elsewhere for another sweep
        again = find_echo(Pulse(bench, other, bench.play(other, weights)[channel], top_hz))
        echo = echo if again and abs(again.delay - echo.delay) < 2 else None
    return Curve(played, recorded, bench.rate, noise, echo), echo, pulse


def _check_monitoring(bench: Bench, echoes: tuple[Echo | None, ...], pulses: tuple[Pulse, ...]) -> None:
    floor_db = max(FAINTEST_DB, *(power_db((pulse.floor / pulse.height) ** 2) for pulse in pulses))
    soonest_ms = 1000 * max(pulse.width for pulse in pulses) / bench.rate
    none = f"no echo above {floor_db:.0f} dB later than {soonest_ms:.2g} ms; analogue monitoring makes none"
    sheet = bench.sheet
    sheet.read("monitor_db", "Monitoring's echo", [e.level_db if e else None for e in echoes], "dB", absent=none)
    if echo := max(filter(None, echoes), key=lambda echo: echo.level_db, default=None):
        delay_s = echo.delay / bench.rate
        sheet.read("monitor_delay_s", "Its delay", [delay_s], "s")
        message = f"the signal comes round again after {1000 * delay_s:.3g} ms, at {echo.level_db:.1f} dB"
        advice = "Switch off direct monitoring and the system's 'listen', or turn the mix knob to the computer"
        sheet.blame("monitoring", echo.level_db, "dB", message, advice)
        bench.settle_s += min(1.0, delay_s * -70 / min(echo.level_db, -0.1))


def _check_gain(bench: Bench, gains_db: list[float]) -> None:
    sheet, worst = bench.sheet, max(gains_db, key=abs)
    sheet.read("gain_db", "Gain at 1 kHz", gains_db, "dB")
    bench.gain_db = max(gains_db)
    if abs(worst) > _GAIN_DB:
        remedy = "Switch off any microphone boost and turn the input down" if worst > 0 else "Turn the card up"
        advice = f"{remedy}, or take the gain out with --reference or a calibration"
        sheet.blame("gain", worst, "dB", f"the loop's gain is {worst:+.2f} dB", advice)
    if abs(difference := gains_db[-1] - gains_db[0]) > _BALANCE_DB:
        message = f"input {bench.names[1]} is {difference:+.2f} dB from input {bench.names[0]}"
        sheet.blame("imbalance", difference, "dB", message, "Match the gains: --reference takes them to be equal")


def _check_band(bench: Bench, curves: tuple[Curve, ...]) -> None:
    sheet, rate = bench.sheet, bench.rate
    if max(curve.noise_db[curve.hz > 20].max() for curve in curves) > -12:
        sheet.unchecked.append("the passband and hidden resampling: the noise is too near the signal")
        return
    for key, label, direction, absent in (
        ("low_edge_hz", "Lower -3 dB edge", -1, f"below {LOWEST_HZ:g} Hz"),
        ("high_edge_hz", "Upper -3 dB edge", 1, f"above {PASSBAND * rate:g} Hz"),
    ):
        sheet.read(key, label, [curve.edge(direction, power_db(2)) for curve in curves], "Hz", absent=absent)
    low = max(curve.edge(-1, _FLAT_DB, _FLAT_DB) or 0 for curve in curves)
    if low > 20:
        advice = "Switch off any low-cut filter, or take the card's response out with --reference"
        sheet.blame("bass", low, "Hz", f"the response is {_FLAT_DB:g} dB off at {low:.3g} Hz", advice)

    half, foot = min(filter(None, (curve.cliff() for curve in curves)), default=(math.inf, math.inf))
    lower = next((other for other in _RATES if foot < other / 2 < rate / 2), None)
    high = min(curve.edge(1, _FLAT_DB, _FLAT_DB) or math.inf for curve in curves)
    remedy = f"the system's rate for the card, in and out, to {rate} Hz, or use an exclusive host API"
    if foot > half * (1 + _SLACK):
        message = f"the band ends in a resampler's slack filter, 6 dB down at {half:.0f} Hz. The card seems to run at "
        sheet.blame("resampling", half, "Hz", message + (f"{lower} Hz" if lower else "a higher rate"), f"Set {remedy}")
    elif high < min(20000, 0.45 * rate) or foot < _EARLY * rate:
        advice = "Switch off any effects, or take the card's response out with --reference"
        if lower:
            advice = f"Good resampling from {lower} Hz looks like this: set {remedy}. Or else measure below that edge"
        sheet.blame("treble", high, "Hz", f"the response is {_FLAT_DB:g} dB off at {high:.0f} Hz", advice)
