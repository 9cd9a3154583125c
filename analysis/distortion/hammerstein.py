"""The parallel Hammerstein model that one exponential sweep identifies.

The model passes each power of the input through a filter of its own, the kernel, and sums the results. The kernels are
not the harmonic responses: x^3, for one, feeds both the third harmonic and the fundamental. Since Tn(cos wt) = cos nwt,
the coefficients of the Chebyshev polynomials Tn convert the one into the other.

An order is a harmonic number, and a model's degree is its highest power. A `SweepTrain` is the sweep with its repeats.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy import fft

from ...core import Capture, InputError, Signal
from ...core.arguments import checks_signals
from ...core.arrays import Band, Complex, Real, excerpt, power_db, ramp
from ...core.chebyshev import harmonics_to_powers
from ...core.fourier import convolve, fast_length
from ...core.signal import require_same_rate
from ..deconvolution.inverse import regularised_inverse
from ..deconvolution.windowing import FADE_IN_SHARE, Window
from ..estimate import Estimate, active_channels
from .separation import HarmonicSeparator, SweepRecording, low_cut
from .sweep_model import SweepModel, SweepTrain
from .swept import detected_orders

_LEVEL_TOLERANCE_DB = 0.01  # an input at the sweep's own level is not refused for rounding
_PADDING_SAMPLES = 4096  # after an input, so that the ringing of its interpolation hardly wraps round
_MAX_BAND_FREQUENCY = 0.48  # of the rate, which leaves room to fade the kernels out below the Nyquist frequency
_MAX_KERNEL_FREQUENCY = 0.49  # of the rate: up to here the separator's inverse filter is flat
_TOP_TAPER = 0.05  # an order fades out over 5 % above its highest frequency, so that its kernel does not ring
_MIN_SINE = 0.3  # the envelope is read where the sine exceeds this, since dividing near its zeros would amplify errors


@checks_signals
@dataclass(frozen=True)
class HammersteinModel:
    """A parallel Hammerstein model: y = g1 * x + g2 * x^2 + ..., where * is convolution.

    A device that filters before it distorts, as a loudspeaker does, is no Hammerstein system. The model then
    reproduces only single tones at the level of the sweep.

    Attributes
    ----------
    kernels : tuple of Signal
        The impulse responses g1, g2, ..., with a channel for each recorded channel.
    band_hz : tuple of float
        The band of the input and of the output in which the model holds. Order n was not measured below n times the
        sweep's first frequency, which sets the lower end.
    level_db : float
        The highest input peak for which the model holds, in dBFS. It is the level of the sweep.
    """

    kernels: tuple[Signal, ...]
    band_hz: Band
    level_db: float

    @checks_signals
    def predict(self, signal: Signal) -> Signal:
        """Return the model's output for an input. The powers are formed oversampled, so that they do not alias.

        Parameters
        ----------
        signal : Signal
            One channel at the model's sample rate.

        Returns
        -------
        Signal
            The whole convolution, which begins as early as the kernels do.

        Raises
        ------
        InputError
            If the input has another rate, several channels, or a peak above `level_db`.
        """
        linear = self.kernels[0]
        require_same_rate(model=linear, input=signal)
        if signal.channels != 1:
            raise InputError(f"the input has {signal.channels} channels, and the model takes one")
        if (peak_db := power_db(float(np.max(signal.samples**2)))) > self.level_db + _LEVEL_TOLERANCE_DB:
            raise InputError(
                f"the input peaks at {peak_db:.2f} dBFS, and the model holds up to {self.level_db:.2f}. "
                "Lower the input, or measure at a higher level"
            )
        size = fast_length(signal.length + _PADDING_SAMPLES)
        # Power n reaches n times the Nyquist frequency. At (n + 1) / 2 times the rate, no alias falls in the band.
        oversampling = len(self.kernels) // 2 + 1
        oversampled = fft.irfft(fft.rfft(signal.samples[0], size), size * oversampling) * oversampling
        output = convolve(signal.samples[0], linear.samples)
        power = oversampled
        for kernel in self.kernels[1:]:
            power = power * oversampled
            decimated = fft.irfft(fft.rfft(power)[: size // 2 + 1], size)[: signal.length] / oversampling
            output += convolve(decimated, kernel.samples)
        return Signal(output, signal.rate, signal.start_s + linear.start_s)


def identify_hammerstein(estimate: Estimate, capture: Capture, train: SweepTrain) -> HammersteinModel:
    """Return the model of a recorded sweep, whose degree is the highest order that its `estimate` has detected.

    Raises
    ------
    InputError
        If the estimate has no harmonics, or no band is left in which every order was measured.
    """
    if estimate.harmonics is None or estimate.band_hz is None:
        raise InputError("the sweep gave no harmonics, so no model can be identified. Use a longer or louder one")
    sweep = train.sweep
    degree = max(max(orders, default=1) for orders in detected_orders(estimate.harmonics))
    end_hz = min(sweep.frequency_hz(sweep.length / sweep.rate), _MAX_BAND_FREQUENCY * sweep.rate)
    band_hz = (max(degree * sweep.f1_hz, estimate.band_hz[0]), min(end_hz, estimate.band_hz[1]))
    if band_hz[0] >= band_hz[1]:
        raise InputError(f"order {degree} was measured only above the valid band. Use a wider sweep, or fewer orders")
    played = capture.played.samples[0, sweep.start : sweep.start + sweep.length]
    kernels = np.zeros((degree, *estimate.response.samples.shape))
    for channel in active_channels(estimate):
        kernels[:, channel] = _kernels(SweepRecording(capture, train, estimate, channel), played, sweep, degree, end_hz)
    signals = tuple(Signal(kernel, sweep.rate, estimate.response.start_s) for kernel in kernels)
    return HammersteinModel(signals, band_hz, estimate.harmonics.level_db)


def _kernels(recording: SweepRecording, played: Real, sweep: SweepModel, degree: int, end_hz: float) -> Real:
    """Return one channel's kernels, with the shape (degree, samples), on the time axis of its linear response.

    The kernels of x^2 and above follow from the harmonics. The odd powers also feed the fundamental, by
    C(n, (n - 1) / 2) / 2^(n - 1) times the n-th power of the sweep's envelope, and so less in its fades. That is taken
    off the recording, and what is left, divided by the sweep, is the linear kernel.
    """
    size = fast_length(len(recording.samples) + len(played))
    frequencies_hz = fft.rfftfreq(size, 1 / sweep.rate)
    spectra = harmonics_to_powers(degree, sweep.amplitude) @ _chebyshev_gains(recording, sweep, degree, frequencies_hz)
    nyquist_hz = sweep.rate / 2
    spectra *= low_cut(frequencies_hz, sweep.f1_hz) * ramp((nyquist_hz - frequencies_hz) / (nyquist_hz - end_hz))

    linear_part = fft.rfft(np.roll(excerpt(recording.samples, 0, size), -sweep.octave_samples))
    sine = np.sin(sweep.phase(np.arange(len(played)) / sweep.rate))
    crests = np.flatnonzero(np.abs(sine) > _MIN_SINE)
    envelope = np.interp(np.arange(len(played)), crests, played[crests] / sine[crests])
    for n in range(3, degree + 1, 2):
        linear_part -= spectra[n - 1] * fft.rfft(math.comb(n, n // 2) / 2 ** (n - 1) * envelope**n * sine, size)
    band = (sweep.steady_band_hz[0] / sweep.rate, end_hz / sweep.rate)
    spectra[0] = linear_part * regularised_inverse(played, size, band)

    before = min(recording.onset, sweep.octave_samples * 7 // 10)  # stops short of the second harmonic
    after = recording.linear.length - recording.onset
    window = Window(-before, after, int(FADE_IN_SHARE * before), min(before, after // 2))
    kernels = window.cut(np.roll(fft.irfft(spectra, size), before, axis=-1), before)
    return excerpt(kernels, before - recording.onset, before + after)


def _chebyshev_gains(recording: SweepRecording, sweep: SweepModel, degree: int, frequencies_hz: Real) -> Complex:
    """Return each order's gain for a cosine input at every output frequency, with zeros for the fundamental.

    Below the lowest frequency at which an order was measured it keeps its value there. Above the highest it fades out.
    """
    responses = HarmonicSeparator(sweep, degree).deconvolve(recording.samples)
    low_hz, high_hz = sweep.steady_band_hz
    gains = np.zeros((degree, len(frequencies_hz)), dtype=np.complex128)
    for order in range(2, degree + 1):
        top_hz = min(order * high_hz, _MAX_KERNEL_FREQUENCY * sweep.rate)
        taper = ramp(1 - (frequencies_hz / top_hz - 1) / _TOP_TAPER)
        gains[order - 1] = responses.chebyshev_gain(order, frequencies_hz.clip(order * low_hz, top_hz)) * taper
    return gains
