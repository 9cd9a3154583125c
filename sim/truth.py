"""What a rig really does, from its own parameters."""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ..core import InputError, Signal
from ..core.arrays import Complex, Real, amplitude, excerpt
from ..core.chebyshev import harmonics_to_powers
from ..core.fourier import fast_length
from .chain import Chain, Link
from .context import Event
from .noise_path import noise_in_bands
from .tones import Tones

_ORDERS = 32  # harmonics that are carried from one nonlinear stage to the next
_TINY_DB = -140.0  # a drive whose own distortion is lost in rounding
_CHUNK = 2**14  # fundamentals that are solved at once


class Truth:
    """The exact answers for one capture of a VirtualDevice, from which it is obtained.

    Responses are those of the rig at rest, on the player's clock and with no noise. So drift, time variance and noise
    count as a method's error. A nonlinear rig has three linear responses, and a method estimates one of the last two.
    """

    def __init__(
        self, chain: Chain, feed: Real, recorded: Callable[[int], list[int]], reference: "Truth | None" = None
    ) -> None:
        self._chain, self._feed, self._recorded, self._reference = chain, feed, recorded, reference
        self._depth = max((index + 1 for index, link in enumerate(chain.links) if link.distorts), default=0)

    @property
    def depends_on_drive(self) -> bool:
        """Whether the rig distorts. If it does not, its three linear responses are one."""
        return self._depth > 0

    def small_signal_response(self) -> Signal:
        """The impulse response for a drive too small to distort."""
        if any(link.biases for link in self._chain.links[: max(self._depth - 1, 0)]):
            return self.tone_response(_TINY_DB)
        return self._finish(self._feed[:, None], 0, 0)

    def tone_response(self, level_db: float) -> Signal:
        """The impulse response whose spectrum is the gain of the fundamental, for sines of peak `level_db`.

        This is what a sweep estimates.
        """
        depth = self._driven_depth(level_db)
        if not depth:
            return self._finish(self._feed[:, None], 0, 0)
        # The gain depends on the magnitude of the response ahead of each nonlinearity, so it is two-sided in time.
        reach = sum(max(span) for span in self._chain.spans[:depth])
        size = fast_length(max(4 * reach, 1024))
        frequencies = fft.rfftfreq(size)
        frequencies[0] = frequencies[1] / 1000  # a sine needs a frequency
        chunks = np.array_split(frequencies, 1 + len(frequencies) // _CHUNK)
        gains = [self._steady(chunk, level_db, self._chain.links[:depth])[..., 1] for chunk in chunks]
        response = fft.irfft(np.concatenate(gains, axis=-1) / amplitude(level_db), size)
        return self._finish(np.roll(response, size // 2, axis=-1), -size // 2, depth)

    def best_fit_response(self, stimulus: Signal) -> Signal:
        """The impulse response that best predicts the output for this one-channel `stimulus`, in least squares.

        This is what MLS, multisines and noise estimate.
        """
        if stimulus.channels != 1 or stimulus.rate != self._chain.rate:
            raise InputError(f"the stimulus must have one channel at {self._chain.rate} Hz, and it is {stimulus}")
        chain = self._chain
        actual = linear = chain.padded(self._feed[:, None] * stimulus.samples, chain.tail)
        response = chain.padded(self._feed[:, None], chain.tail)
        for link in chain.links[: self._depth]:
            if link.distorts or link.biases:
                with link.blamed():
                    kernel = link.stage.fit(link.select(actual), link.select(linear), link.context)
                linear, response = link.act(linear, kernel.apply), link.act(response, kernel.apply)
                actual = replace(link, context=replace(link.context, memory={}, events=[])).process(actual)
            else:
                actual, linear, response = link.linear(actual), link.linear(linear), link.linear(response)
        return self._finish(response, -chain.margin, self._depth)

    def harmonics(self, frequencies_hz: ArrayLike, level_db: float, *, orders: int) -> Complex:
        """H1 to H`orders` for sines of peak `level_db`, with the shape (channels, orders, frequencies).

        For the input A sin(wt), order n is |Hn| A sin(nwt + arg Hn). An order above the Nyquist frequency is zero.
        """
        cosines = self._cosines(self._checked(frequencies_hz, orders), level_db, orders)
        # A sine is a cosine a quarter of a period later, which turns order n by n quarters.
        sines: Complex = cosines * np.power(-1j, np.arange(orders))[:, None]
        return sines

    def hammerstein_kernels(self, frequencies_hz: ArrayLike, level_db: float, *, orders: int) -> Complex:
        """The filters G1 to G`orders` of the model y = sum of Gn x^n, with the shape (channels, orders, frequencies).

        For a Hammerstein rig of this degree or less they are its own, at any level. For any other rig they are those
        of the model that answers sines of peak `level_db` with the same harmonics.
        """
        frequencies = self._checked(frequencies_hz, orders)
        landing = [self._cosines(frequencies / n, level_db, orders)[:, n - 1] for n in range(1, orders + 1)]
        return np.asarray(harmonics_to_powers(orders, amplitude(level_db)) @ np.stack(landing, axis=1), dtype=complex)

    def noise_power(self, edges_hz: ArrayLike) -> Real:
        """The power of the steady noise in each band between rising `edges_hz`, with the shape (channels, bands).

        The noise takes the small-signal path to the recording. Clicks, jitter and a rattle are not steady.
        """
        edges = np.array(edges_hz, dtype=np.float64, ndmin=1)
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
            raise InputError("give two or more rising frequencies as the edges of the bands")
        power = noise_in_bands(self._chain, len(self._feed), edges)
        return power[self._recorded(len(power))]

    @property
    def drift_ppm(self) -> float:
        """How much faster the recorder's clock ran, from the start of the stimulus to its end."""
        length_s = self._chain.context.played / self._chain.rate or 1.0
        clocks = [link for link in self._chain.links if link.stage.fault == "clock"]
        return ((_carried(length_s, clocks) - _carried(0, clocks)) / length_s - 1) * 1e6

    @property
    def events(self) -> tuple[Event, ...]:
        """Every click and dropout in order, each at its time in the recording."""
        links = self._chain.links
        carried = [
            replace(event, time_s=_carried(event.time_s, links[index + 1 :]))
            for index, link in enumerate(links)
            for event in link.context.events
            if event.stage == link.context.name
        ]
        return tuple(sorted(carried, key=lambda event: event.time_s))

    def _checked(self, frequencies_hz: ArrayLike, orders: int) -> Real:
        frequencies = np.array(frequencies_hz, dtype=np.float64, ndmin=1) / self._chain.rate
        if frequencies.ndim != 1 or not np.all((frequencies > 0) & (frequencies < 0.5)) or not 1 <= orders <= 256:
            raise InputError("give a list of frequencies between 0 and the Nyquist frequency, and 1 to 256 orders")
        return frequencies

    def _cosines(self, frequencies: Real, level_db: float, orders: int) -> Complex:
        """The harmonics of cosines over their amplitude: (channels, orders, frequencies)."""
        steady = self._steady(frequencies, level_db, self._chain.links, orders)[..., 1 : orders + 1]
        cosines = steady[self._recorded(len(steady))].transpose(0, 2, 1) / amplitude(level_db)
        if self._reference:  # its fundamental is the input
            drive = self._reference._cosines(frequencies, _TINY_DB, 1)
            cosines /= np.abs(drive) * np.exp(1j * np.angle(drive) * np.arange(1, orders + 1)[:, None])
        return cosines

    def _driven_depth(self, level_db: float) -> int:
        """The number of links up to the last that distorts a sine. A converter that never clips is left out."""
        tones = self._sines(np.geomspace(1e-5, 0.499, 2048), level_db, 1)
        depth = 0
        for index, link in enumerate(self._chain.links[: self._depth]):
            if link.distorts:
                with link.blamed():
                    peak = np.abs(link.select(tones.amplitudes)).sum(axis=-1).max()
                # The factor allows for a resonance between the frequencies that were tried.
                depth = index + 1 if 1.6 * peak >= link.stage.linear_below(link.context) else depth
            if index + 1 < self._depth:
                tones = _steady_link(link, tones)
        return depth

    def _sines(self, frequencies: Real, level_db: float, orders: int) -> Tones:
        amplitudes = np.zeros((len(self._feed), len(frequencies), max(2 * orders, _ORDERS) + 1), dtype=np.complex128)
        amplitudes[..., 1] = self._feed[:, None] * amplitude(level_db)
        return Tones(frequencies, amplitudes)

    def _steady(self, frequencies: Real, level_db: float, links: Sequence[Link], orders: int = 1) -> Complex:
        tones = self._sines(frequencies, level_db, orders)
        for link in links:
            tones = _steady_link(link, tones)
        return tones.amplitudes

    def _finish(self, response: Real, start: int, depth: int) -> Signal:
        """Pass a response that begins at sample `start` through the links from `depth` on."""
        before, after = (sum(span[side] for span in self._chain.spans[depth:]) for side in (0, 1))
        response = excerpt(response, -before, response.shape[-1] + after)
        for link in self._chain.links[depth:]:
            response = link.linear(response)
        whole = Signal(response[self._recorded(len(response))], self._chain.rate, (start - before) / self._chain.rate)
        return _quotient(whole, self._reference.small_signal_response()) if self._reference else whole


def _quotient(response: Signal, reference: Signal) -> Signal:
    """The response that the reference's would have to pass through, wherever that carries anything.

    The transform's bins lie half a step off the usual ones, since a card passes nothing at DC.
    """
    size = fast_length(2 * (response.length + reference.length))
    turn = np.exp(-1j * np.pi * np.arange(size) / size)
    top, bottom = (fft.fft(excerpt(signal.samples, 0, size) * turn) for signal in (response, reference))
    power = np.abs(bottom) ** 2
    if not power.any():
        raise InputError("nothing reaches the reference channel")
    floor = power.max() * (1e-20 + 1e-9 * np.sin(np.pi * np.arange(size) / size) ** 8)
    lags = (fft.ifft(top * bottom.conj() / (power + floor)) / turn).real
    early = size // 2 - response.length // 2  # the transform repeats with its sign inverted
    start_s = response.start_s - reference.start_s - early / response.rate
    return Signal(np.hstack([-lags[:, -early:], lags[:, :-early]]), response.rate, start_s)


def _carried(time_s: float, links: Sequence[Link]) -> float:
    for link in links:
        time_s = (
            link.stage.carry(time_s, link.context) if link.faulty else time_s + link.kernel.arrival / link.context.rate
        )
    return time_s


def _steady_link(link: Link, tones: Tones) -> Tones:
    def answer(amplitudes: Complex) -> Complex:
        own = tones.holding(amplitudes)
        if link.distorts or link.biases:
            return link.stage.steady(own, link.context).amplitudes
        return own.through(link.kernel).amplitudes

    return tones.holding(link.act(tones.amplitudes, answer))
