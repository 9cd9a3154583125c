"""The parallel Hammerstein model that one sweep identifies."""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import Capture, InputError, Signal
from ...core.arrays import Band, Complex, Real, excerpt, power_db, ramp
from ...core.chebyshev import harmonics_to_powers
from ...core.fourier import convolve, fast_length
from ...core.signal import require_same_rate
from ..deconvolution.inverse import regularised_inverse
from ..deconvolution.windowing import Window
from ..estimate import Estimate
from .separation import Answer, Orders, Run, Separator, edge_gain
from .sweep_model import Glide

_FEWEST = 6  # frequencies at which an order must stand clear of its floor: a quarter of an octave


@dataclass(frozen=True)
class HammersteinModel:
    """y = sum of kernels[n - 1] * x^n, where * is convolution.

    It holds for inputs within `band_hz` that peak no higher than `level_db`, and for the output in that band. Order n
    was not heard below n times the sweep's start, and that sets the band's lower end.
    """

    kernels: tuple[Signal, ...]
    band_hz: Band
    level_db: float

    def predict(self, signal: Signal) -> Signal:
        """The output for a one-channel input, with no aliasing. It begins as early as the kernels do."""
        first = self.kernels[0]
        require_same_rate(model=first, input=signal)
        if signal.channels != 1:
            raise InputError(f"the input has {signal.channels} channels, and the model takes one")
        if (peak_db := power_db(float(np.max(signal.samples**2)))) > self.level_db + 0.01:
            raise InputError(
                f"the input peaks at {peak_db:.2f} dBFS, and the model holds up to {self.level_db:.2f}. "
                "Lower the input, or measure at a higher level"
            )
        x, size, factor = signal.samples[0], fast_length(signal.length + 4096), len(self.kernels) // 2 + 1
        fine, out = fft.irfft(fft.rfft(x, size), size * factor) * factor, convolve(x, first.samples)
        power = fine
        for kernel in self.kernels[1:]:
            power = power * fine
            out += convolve(fft.irfft(fft.rfft(power)[: size // 2 + 1], size)[: len(x)] / factor, kernel.samples)
        return Signal(out, signal.rate, signal.start_s + first.start_s)


def identify(estimate: Estimate, capture: Capture, run: Run) -> HammersteinModel:
    """The model whose degree is the highest order that the estimate shows."""
    if estimate.harmonics is None or estimate.band_hz is None:
        raise InputError("the sweep gave no harmonics, so no model can be identified. Use a longer or louder one")
    glide, response, rate = run.glide, estimate.response, run.glide.rate
    known = (~np.ma.getmaskarray(estimate.harmonics.values)).sum(axis=-1).max(axis=0)
    degree = 1 + int(np.flatnonzero(known >= _FEWEST).max(initial=0))
    end_hz = min(glide.f1_hz * math.exp(glide.length / rate / glide.constant_s), 0.48 * rate)
    band_hz = (max(degree * glide.f1_hz, estimate.band_hz[0]), min(end_hz, estimate.band_hz[1]))
    if band_hz[0] >= band_hz[1]:
        raise InputError(f"order {degree} was heard only above the valid band. Use a wider sweep, or fewer orders")
    sweep = capture.played.samples[0, glide.start : glide.start + glide.length]
    kernels = np.zeros((degree, response.channels, response.length))
    for number in (n for n in range(response.channels) if n + 1 not in estimate.silent_channels):
        kernels[:, number] = _kernels(Answer(capture, run, estimate, number), sweep, glide, degree, end_hz)
    return HammersteinModel(
        tuple(Signal(kernel, rate, response.start_s) for kernel in kernels), band_hz, estimate.harmonics.level_db
    )


def _kernels(answer: Answer, sweep: Real, glide: Glide, degree: int, end_hz: float) -> Real:
    rate, length = glide.rate, answer.linear.length
    size = fast_length(len(answer.samples) + len(sweep))
    frequencies_hz = fft.rfftfreq(size, 1 / rate)
    orders = Separator(glide, degree)(answer.samples, glide.octave)
    # Harmonics of a sine are turned by a quarter of a cycle for each order, against those of a cosine.
    cosines = np.zeros((degree, len(frequencies_hz)), dtype=np.complex128)
    for n in range(2, degree + 1):
        cosines[n - 1] = 1j ** (n - 1) * _heard(orders, glide, n, frequencies_hz)
    powers = harmonics_to_powers(degree, glide.amplitude) @ cosines
    powers *= ramp(2 * frequencies_hz / glide.f1_hz - 1) * ramp((0.5 * rate - frequencies_hz) / (0.5 * rate - end_hz))

    # The odd powers feed the fundamental, and less so in the fades. What is left, by division, is the linear kernel.
    fundamental = fft.rfft(np.roll(excerpt(answer.samples, 0, size), -glide.octave))
    sine = np.sin(glide.phase(np.arange(len(sweep)) / rate))
    envelope = np.interp(np.arange(len(sweep)), *_envelope(sweep, sine))
    for n in range(3, degree + 1, 2):
        fundamental -= powers[n - 1] * fft.rfft(math.comb(n, n // 2) / 2 ** (n - 1) * envelope**n * sine, size)
    powers[0] = fundamental * regularised_inverse(sweep, size, (glide.steady_hz[0] / rate, end_hz / rate))
    lead = min(answer.onset, glide.octave * 7 // 10)
    cut = Window(-lead, length - answer.onset, lead * 7 // 8, min(lead, (length - answer.onset) // 2))
    return excerpt(
        cut.cut(np.roll(fft.irfft(powers, size), lead, axis=-1), lead),
        lead - answer.onset,
        length + lead - answer.onset,
    )


def _heard(orders: Orders, glide: Glide, order: int, frequencies_hz: Real) -> Complex:
    """An order at every output frequency. Below the lowest that it was heard at, it keeps its value there."""
    top_hz = min(order * glide.steady_hz[1], 0.49 * glide.rate)
    at_hz = frequencies_hz.clip(order * glide.steady_hz[0], top_hz)
    heard: Complex = orders.spectrum(order, at_hz) / edge_gain(glide, order, at_hz)
    return heard * ramp(20 * (1.05 - frequencies_hz / top_hz))


def _envelope(sweep: Real, sine: Real) -> tuple[Real, Real]:
    """The sweep's amplitude, at the samples where the sine is far from zero."""
    clear = np.flatnonzero(np.abs(sine) > 0.3)
    return clear.astype(np.float64), sweep[clear] / sine[clear]
