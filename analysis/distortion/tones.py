"""Harmonics, THD+N and intermodulation of steady tones."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Complex, Real, excerpt, fades
from ...core.fourier import Spectrum
from ..dsp.noise import through_window
from .separation import HIGHEST

_CLICK_S = 0.005
_SUDDEN = 30.0  # times the usual power
_FAINT = 1e-6  # rounding comes and goes
_KAISER_BETA = 18.0  # sidelobes at -140 dB, beyond a main lobe of 6 bins each way
_APART = 6.0
_NEIGHBOURS = 32
_TRACKING = 5  # steps
_DRIFT = 1e-4  # the most by which one step moves the frequency
_PRODUCTS = {2: ((1, 1), (1, -1)), 3: ((2, 1), (2, -1), (1, 2), (1, -2))}


@dataclass(frozen=True)
class Step:
    """One or two sines from phase 0, which fade in, settle, are analysed, and fade out. Times are in samples."""

    rate: int
    frequencies_hz: tuple[float, ...]
    amplitudes: tuple[float, ...]
    settle: int
    analysed: float
    fade: int

    @property
    def length(self) -> int:
        """All of it."""
        return self.settle + int(self.analysed) + 2 + 2 * self.fade

    def waveform(self) -> Real:
        """Its samples."""
        phases = 2 * np.pi * np.outer(self.frequencies_hz, np.arange(self.length) / self.rate)
        values: Real = np.array(self.amplitudes) @ np.sin(phases) * fades(self.length, self.fade, self.fade)
        return values

    def harmonics(self, samples: Real, start: int, orders: int, density: Real) -> tuple[Complex, Real, float | None]:
        """Each order's phasor re a sine from `start`, and its floor; and the RMS of all else over the fundamental's.

        That is None if it comes mostly from a click.

        The window is Hann's over a whole number of cycles, under which the orders do not leak into each other.
        """
        position = np.arange(int(self.analysed) + 1) / self.analysed
        steady, weights = self._steady(samples, start), np.sin(np.pi * position) ** 2
        weights *= 2 / weights.sum()
        played, times = self.frequencies_hz[0] / self.rate, (position - 0.5) * self.analysed
        frequency, rest = _track(steady, times, weights, played)
        spectrum, numbers = Spectrum(steady * weights, times[0]), np.arange(1, orders + 1)
        cycles, at = round(self.analysed * played), frequency * numbers
        phasors = 1j * spectrum(at) * np.exp(-2j * np.pi * played * numbers * (self.fade + self.settle - times[0]))
        # The bins between the orders show what is near them now, and the density what is there all the time.
        offsets = np.arange(-3 * _NEIGHBOURS, 3 * _NEIGHBOURS + 1)
        offsets = offsets[np.abs((offsets + 1) % cycles - 1) > 1]
        near = at[:, None] + offsets[np.argsort(np.abs(offsets), kind="stable")[:_NEIGHBOURS]] / self.analysed
        inside = (near > frequency / 4) & (near < 0.5)
        between = np.sum(np.abs(spectrum(near)) ** 2 * inside, axis=-1) / inside.sum(axis=-1).clip(1)
        floor = np.sqrt(np.maximum(between, through_window(density, weights, np.minimum(at, 0.5))))
        ratio = float(np.sqrt(rest**2 @ weights)) / max(float(abs(phasors[0])), 1e-300)
        clicked = ratio > _FAINT and _has_click(rest, weights, round(max(1 / played, _CLICK_S * self.rate)))
        return phasors, np.where(at < HIGHEST, floor, np.inf), None if clicked else ratio

    def intermodulation(self, samples: Real, start: int, density: Real) -> dict[int, tuple[float, float]]:
        """For orders 2 and 3, the summed power of the products and of their floor, over that of the first tone.

        An order is left out if one of its products falls on a tone, a harmonic or another product.
        """
        steady = self._steady(samples, start)
        weights = np.kaiser(len(steady), _KAISER_BETA)
        spectrum, tones = Spectrum(steady * weights, 0), np.array(self.frequencies_hz) / self.rate
        change = Spectrum(steady * _blind_to_lines(weights), 0)  # such as the decay of an earlier step
        lines = {order: np.abs(np.array(pairs) @ tones) for order, pairs in _PRODUCTS.items()}
        every = np.concatenate([[0], *lines.values(), np.outer(tones, [1, 2, 3]).ravel()])
        carrier, found = max(float(abs(spectrum(tones[:1])[0])) ** 2, 1e-300), {}
        for order, line in lines.items():
            line = line[line < HIGHEST]
            if len(line) and np.sum(np.abs(line[:, None] - every) < _APART / len(steady)) == len(line):
                power = np.abs(spectrum(line)) ** 2
                floor = np.maximum(through_window(density, weights, line), np.mean(np.abs(change(line)) ** 2, axis=0))
                found[order] = float(power.sum()) / carrier, float(floor.sum()) / carrier
        return found

    def _steady(self, samples: Real, start: int) -> Real:
        first = start + self.fade + self.settle
        return excerpt(samples, first, first + int(self.analysed) + 1)


def _track(samples: Real, times: Real, weights: Real, frequency: float) -> tuple[float, Real]:
    """The tone's frequency on the recorder's clock, by Gauss and Newton, and what is left without it and DC."""
    span = times[-1] - times[0]
    for _ in range(_TRACKING):
        cosine, sine = np.cos(2 * np.pi * frequency * times), np.sin(2 * np.pi * frequency * times)
        basis = np.array([cosine, sine, cosine * times / span, sine * times / span, times**0])
        fit = np.linalg.lstsq(basis * weights @ basis.T, basis @ (weights * samples))[0]
        turn = (fit[1] * fit[2] - fit[0] * fit[3]) / max(fit[0] ** 2 + fit[1] ** 2, 1e-300)  # radians over the span
        frequency += float(np.clip(turn / (2 * np.pi * span), -_DRIFT * frequency, _DRIFT * frequency))
        if abs(turn) < 1e-4:
            break
    return frequency, samples - fit @ basis


def _has_click(rest: Real, weights: Real, size: int) -> bool:
    """Whether a sudden sound outweighs the rest. Blocks hold a cycle or more, since a rattle comes again in each."""
    power, weight = (part[: len(rest) // size * size].reshape(-1, size).mean(axis=-1) for part in (rest**2, weights))
    # An earlier step may still ring at the start, and a slow device's onset is late, so that the fade shows at the end.
    if len(power) < 4 or not 2 <= (top := int(np.argmax(power * weight))) < len(power) * 7 // 8:
        return False
    usual = max(float(np.median(power)), float(np.median(power[: top - 1])))
    return bool(power[top] > _SUDDEN * usual and power @ weight > 2 * usual * weight.sum())


def _blind_to_lines(weights: Real) -> Real:
    """Windows of the same energy that read noise and transients as this one does, and nothing of a steady line."""
    time = np.linspace(-1, 1, len(weights))
    shapes = np.array([time**power - np.average(time**power, weights=weights) for power in (1, 2, 3)]) * weights
    windows: Real = shapes * np.sqrt(weights @ weights / np.sum(shapes**2, axis=-1, keepdims=True))
    return windows
