"""The test bench of the contract suite: simple test systems, and plain ways to compute an error.

The contract suite is the set of pytest tests that every measurement method and estimator must pass. The functions here
are slow and obvious on purpose. They share no code with the scoring in `analysis`, since they judge it.

H is a measured frequency response and H0 the exact one, both as functions of the frequency in Hz. A virtual rig is a
simulated device: a chain of stages, such as a delay, a filter and noise.
"""

from collections.abc import Callable, Iterable, Mapping
from typing import Any, ClassVar

import numpy as np
from numpy.typing import ArrayLike
from scipy import signal as scipy_signal

from ...analysis import Estimate, Method
from ...core import Capture, Signal
from ...core.arrays import Band, Complex, Real
from ...sim import Rig, VirtualDevice
from ...sim.stage import Stage
from ..measurement.estimator import Estimator

FrequencyResponse = Callable[[Real], Complex]

RATE = 48000  # the sample rate of every test, in Hz
BAND_HZ = (100, 16000)  # where even the short stimuli of these tests are valid
MAX_BIN_ERROR = 0.005  # |H - H0| / |H0|: the error that Estimate.band_hz allows at any one frequency
MAX_ERROR_DB = 20 * np.log10(MAX_BIN_ERROR)  # that error at every frequency, as a complex error: -46 dB


class ContractBase:
    """The method or estimator under test. `method_contract` and `estimator_contract` fill in the class attributes."""

    method: ClassVar[type[Method]]
    keys: ClassVar[Mapping[str, Any]]  # the method's parameters that every test uses
    floor_db: ClassVar[float]  # the largest complex error allowed on a noiseless linear rig
    stretch: ClassVar[float] = 1  # a factor on the duration of every stimulus
    estimator: ClassVar[Estimator | None] = None  # a user's code, in place of the method's own estimator
    averages: ClassVar[bool] = False  # whether the method must average its repeats

    def make(self, duration_s: float = 0.7, **values: Any) -> Method:
        """Create the method under test, with the parameters in `keys`. Those in `values` override them."""
        return self.method(**{"rate": RATE, "duration_s": duration_s * self.stretch, **self.keys, **values})

    def estimate(self, method: Method, capture: Capture) -> Estimate:
        """Estimate the response with the estimator under test, or else with the method's own."""
        return self.estimator.estimate(capture, method) if self.estimator else method.estimate(capture)


def db(ratio: Any) -> float:
    """Return the level of an amplitude ratio, 20 log10 |ratio|."""
    return float(20 * np.log10(abs(ratio)))


def tail_rms(response: Signal) -> float:
    """Return the first channel's RMS from 0.1 to 0.4 s, where the response of a short delay holds only noise."""
    return float(np.sqrt(np.mean(response.samples[0, (response.times_s > 0.1) & (response.times_s < 0.4)] ** 2)))


def in_samples(*times_s: float | None) -> tuple[float | None, ...]:
    """Convert times in seconds to samples at `RATE`. None stays None."""
    return tuple(time_s and time_s * RATE for time_s in times_s)


def codes(estimate: Estimate) -> list[str]:
    """Return the codes of the faults that an estimate reports, such as "clipping"."""
    return [finding.code for finding in estimate.findings]


def spectrum_at(response: Signal, frequencies_hz: Iterable[float]) -> Complex:
    """Evaluate the first channel's Fourier sum term by term, on the response's own time axis."""
    return np.array([response.samples[0] @ np.exp(-2j * np.pi * f * response.times_s) for f in frequencies_hz])


def error_db(response: Signal, exact: FrequencyResponse, band_hz: Band, channel: int = 0) -> float:
    """Return the complex error, 20 log10(||H - H0|| / ||H0||), with Euclidean norms over the FFT bins in the band.

    The FFT is padded to at least one second, so its bins are at most 1 Hz apart. `channel` counts from 0.
    """
    size = 2 ** int(np.ceil(np.log2(max(response.length, response.rate))))
    f = np.fft.rfftfreq(size, 1 / response.rate)
    inside = (f >= band_hz[0]) & (f <= band_hz[1])
    measured = np.fft.rfft(response.samples[channel], size)[inside] * np.exp(-2j * np.pi * f[inside] * response.start_s)
    true = exact(f[inside])
    return db(np.linalg.norm(measured - true) / np.linalg.norm(true))


def delay_response(samples: float, gain: float = 1.0) -> FrequencyResponse:
    """Return the frequency response of a delay of some samples, with a gain."""
    return lambda f: np.asarray(gain * np.exp(-2j * np.pi * f * samples / RATE))


def filter_response(b: Any, a: Any) -> FrequencyResponse:
    """Return the frequency response of the filter with the coefficients `b` and `a`."""
    return lambda f: np.asarray(scipy_signal.freqz(b, a, f, fs=RATE)[1])


def play(method: Method, *stages: Stage) -> Capture:
    """Capture a method's stimulus through a virtual rig of these stages."""
    return VirtualDevice(Rig(stages), rate=method.rate).play_record(method.stimulus())


def through_fir(stimulus: Signal, taps: Real | list[float], noise: float = 0.0) -> Capture:
    """Capture a stimulus through an FIR filter, with white noise of RMS `noise`, and with no virtual rig."""
    samples = scipy_signal.fftconvolve(stimulus.samples[0], taps)
    return capture_of(stimulus, samples + noise * np.random.default_rng(1).standard_normal(len(samples)))


def capture_of(stimulus: Signal, samples: ArrayLike) -> Capture:
    """Return a capture in which the stimulus was played and `samples` were recorded."""
    return Capture(Signal(samples, stimulus.rate), stimulus)


def reverberation(rt60_s: float) -> Real:
    """Return a room's impulse response: a direct sound at sample 500, then noise that falls by 60 dB in `rt60_s`.

    The direct sound has a height of 0.3, and the noise starts at an RMS of 0.01. It ends when it has fallen by 90 dB.
    """
    times = np.arange(round(1.5 * rt60_s * RATE)) / RATE
    taps = 0.01 * np.random.default_rng(2).standard_normal(len(times)) * 10 ** (-3 * times / rt60_s)
    taps[0] = 0.3
    return np.pad(taps, (500, 0))
