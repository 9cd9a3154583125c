"""What a rig really does, from its own parameters.

Following each steady noise from its stage to the recording.

Following a moment from its stage to the recording, along the channels that carry it.

One exact response divided by another.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial, reduce

import numpy as np
from numpy.typing import ArrayLike
from scipy import fft

from ..core import InputError, Signal
from ..core.arrays import Complex, Real, amplitude, excerpt
from ..core.chebyshev import harmonics_to_powers
from ..core.fourier import fast_length
from .dsp.kernel import Kernel
from .dsp.tones import Tones
from .rig import Chain, Link
from .stage import Event


def quotient(response: Signal, reference: Signal) -> Signal:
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


_PROBE = 0.02  # the frequency, in cycles per sample, at which the inputs of a mix are compared

Recorded = Callable[[int], list[int]]


@dataclass(frozen=True)
class _Step:
    link: Link
    delay_s: float | None  # None where the stage's fault decides

    def carry(self, time_s: float) -> float:
        return self.link.stage.carry(time_s, self.link.context) if self.delay_s is None else time_s + self.delay_s


def drift_ppm(chain: Chain, channels: int, recorded: Recorded) -> float:
    """The mean drift of the first recorded channel over the stimulus, or over a second before any has played."""
    paths = _paths(chain, channels, None)[1]
    length_s = chain.context.played / chain.rate or 1.0
    clocks = [step for step in paths[recorded(len(paths))[0]] if step.link.stage.fault == "clock"]
    return ((_carried(length_s, clocks) - _carried(0, clocks)) / length_s - 1) * 1e6


def events(chain: Chain, channels: int, recorded: Recorded) -> tuple[Event, ...]:
    """The events that reach the recording, in order. Each has its earliest time among the recorded channels."""
    found = []
    for link in chain.links:
        if own := [event for event in link.context.events if event.stage == link.context.name]:
            strengths, paths = _paths(chain, channels, link)
            heard = [paths[index] for index in recorded(len(paths)) if strengths[index]]
            for event in own:
                time_s = min((_carried(event.time_s, path) for path in heard), default=np.inf)
                if time_s * chain.rate < chain.context.recorded + 0.5:
                    found.append(replace(event, time_s=time_s))
    return tuple(sorted(found, key=lambda event: event.time_s))


def _carried(time_s: float, path: list[_Step]) -> float:
    for step in path:
        time_s = step.carry(time_s)
    return time_s


def _paths(chain: Chain, channels: int, origin: Link | None) -> tuple[Real, list[list[_Step]]]:
    """How strongly what `origin` adds, or else the input, reaches each channel at the end, and by which steps."""
    paths: list[list[_Step]] = [[]]

    def advance(link: Link, own: Real) -> Real:
        """Each row holds a channel's strength and the index of its path. A mix continues its strongest input's."""
        if link is origin:
            return np.tile([1.0, 0.0], (len(own), 1))
        kernel = link.stage.kernel(link.context)
        shares = np.abs(kernel.transfer(np.diag(own[:, 0] + 0j), np.full(len(own), _PROBE)))
        rows = []
        for output, source in enumerate(shares.argmax(axis=-1)):
            taken = Kernel(kernel.taps[output, source], kernel.start) if kernel.taps.ndim == 3 else kernel
            moves = link.faulty and link.stage.fault in ("clock", "dropouts")
            paths.append([*paths[int(own[source, 1])], _Step(link, None if moves else taken.arrival / chain.rate)])
            rows.append((shares[output, source], len(paths) - 1))
        return np.array(rows)

    state: Real = np.tile([float(origin is None), 0.0], (channels, 1))
    for link in chain.links:
        state = link.act(state, partial(advance, link))
    return state[:, 0], [paths[int(index)] for index in state[:, 1]]


_BENT = 0.01  # the share of its RMS by which distortion may change the noise: 0.09 dB


def noise_in_bands(chain: Chain, channels: int, edges_hz: Real) -> Real:
    """The power in each band at the end of a chain that is fed with this many channels."""
    _require_small(chain, channels)
    silence: Complex = np.zeros((channels, 1), dtype=np.complex128)
    powers: list[Real] = []
    for index, link in enumerate(chain.links):
        with link.blamed():
            parts = link.stage.noise(len(link.select(silence)), link.context) if link.faulty else ()
        for frequencies_hz, own, width_hz in parts:
            phasors = link.act(silence.repeat(len(frequencies_hz), axis=-1), partial(np.add, own))
            for later in chain.links[index + 1 :]:
                phasors = _through(later, phasors, frequencies_hz / chain.rate)
            powers.append(_in_bands(frequencies_hz, np.abs(phasors) ** 2, width_hz, edges_hz))
        silence = _through(link, silence, np.zeros(1))
    return reduce(np.add, powers, np.zeros((len(silence), len(edges_hz) - 1)))


def _require_small(chain: Chain, channels: int) -> None:
    """Refuse noise that a later stage distorts, since the small-signal path then does not hold. A second is tried."""
    noisy = [link.faulty and link.stage.fault == "noise" for link in chain.links]
    depth = max((index + 1 for index, link in enumerate(chain.links) if link.distorts), default=0)
    if not any(noisy[:depth]):
        return
    values, second = chain.padded(np.zeros((channels, chain.rate)), 0), slice(chain.margin, chain.margin + chain.rate)
    for link, adds in zip(chain.links[:depth], noisy, strict=False):
        out = link.process(values) if adds else link.linear(values)
        if link.distorts and values.any():
            small, change = out[:, second], (link.process(values) - out)[:, second]
            size = np.linalg.norm(small, axis=-1)
            # An offset must not hide what happens to the rest. The last term allows for the filters' ripple.
            varying = change.std(axis=-1) > _BENT * small.std(axis=-1) + 1e-6 * np.abs(small.mean(axis=-1))
            if varying.any() or (np.linalg.norm(change, axis=-1) > _BENT * size).any():
                with link.blamed():
                    raise InputError(
                        "it distorts the noise that reaches it, whose spectrum then has no exact value. "
                        "Put the noise after it, or measure a recording of silence"
                    )
        values = out


def _in_bands(frequencies_hz: Real, powers: Real, width_hz: float, edges_hz: Real) -> Real:
    if width_hz:  # a bin that holds an edge is shared between the bands
        borders = np.append(frequencies_hz, frequencies_hz[-1] + width_hz) - width_hz / 2
        cuts = np.union1d(borders, edges_hz.clip(borders[0], borders[-1]))
        frequencies_hz = cuts[:-1]
        powers = powers[:, borders.searchsorted(frequencies_hz, "right") - 1] * (np.diff(cuts) / width_hz)
    bands = edges_hz.searchsorted(frequencies_hz, "right") - (frequencies_hz == edges_hz[-1]) * (not width_hz)
    return np.stack([np.bincount(bands, row, len(edges_hz) + 1)[1:-1] for row in powers])


def _through(link: Link, phasors: Complex, frequencies: Real) -> Complex:
    return link.act(phasors, lambda own: link.kernel.transfer(own, frequencies))


_ORDERS = 32  # harmonics that are carried from one nonlinear stage to the next
_TINY_DB = -140.0  # a drive whose own distortion is lost in rounding
_RESOLVED_DB = -240.0  # x^n gives order n at (A / 2)^(n - 1), which must stay well above rounding
_CHUNK = 2**14  # fundamentals that are solved at once


class Truth:
    """The exact answers for one capture of a VirtualDevice, from which it is obtained.

    Responses are those of the rig at rest, on the player's clock and with no noise. So drift, time variance and noise
    count as a method's error. A nonlinear rig has three linear responses, and a method estimates one of the last two.
    """

    def __init__(
        self, chain: Chain, feed: Real, recorded: Callable[[int], list[int]], reference: "Truth | None" = None
    ) -> None:
        self._chain, self._proportions, self._recorded, self._reference = chain, feed, recorded, reference
        self._depth = max((index + 1 for index, link in enumerate(chain.links) if link.distorts), default=0)

    @property
    def depends_on_drive(self) -> bool:
        """Whether the rig distorts. If it does not, its three linear responses are one."""
        return self._depth > 0

    def small_signal_response(self) -> Signal:
        """The impulse response for a drive too small to distort."""
        return self._referred(Truth._small_signal)

    def tone_response(self, level_db: float) -> Signal:
        """The impulse response whose spectrum is the gain of the fundamental, for sines of peak `level_db`.

        This is what a sweep estimates.
        """
        return self._referred(lambda truth: truth._tone(level_db))

    def best_fit_response(self, stimulus: Signal) -> Signal:
        """The impulse response that best predicts the output for this one-channel `stimulus`, in least squares.

        This is what MLS, multisines and noise estimate.
        """
        if stimulus.channels != 1 or stimulus.rate != self._chain.rate:
            raise InputError(f"the stimulus must have one channel at {self._chain.rate} Hz, and it is {stimulus}")
        return self._referred(lambda truth: truth._best_fit(stimulus))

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

        For a Hammerstein rig of this degree or less they are its own. For any other rig they are those
        of the model that answers sines of peak `level_db` with the same harmonics.
        """
        frequencies = self._checked(frequencies_hz, orders)
        if (orders - 1) * (level_db - 6) < _RESOLVED_DB:
            raise InputError(f"order {orders} is lost in rounding at {level_db:g} dB. Raise the level, or lower orders")
        landing = [self._cosines(frequencies / n, level_db, orders)[:, n - 1] for n in range(1, orders + 1)]
        return np.asarray(harmonics_to_powers(orders, amplitude(level_db)) @ np.stack(landing, axis=1), dtype=complex)

    def noise_power(self, edges_hz: ArrayLike) -> Real:
        """The power of the steady noise in each band between rising `edges_hz`, with the shape (channels, bands).

        The noise takes the small-signal path to the recording, and is refused if a stage distorts it by itself.
        Clicks, jitter and a rattle are not steady.
        """
        edges = np.array(edges_hz, dtype=np.float64, ndmin=1)
        if edges.ndim != 1 or len(edges) < 2 or not np.all(np.diff(edges) > 0):
            raise InputError("give two or more rising frequencies as the edges of the bands")
        power = noise_in_bands(self._chain, len(self._proportions), edges)
        return power[self._recorded(len(power))]

    @property
    def drift_ppm(self) -> float:
        """How much faster the first recorded channel's clock ran, from the start of the stimulus to its end."""
        return drift_ppm(self._chain, len(self._proportions), self._recorded)

    @property
    def events(self) -> tuple[Event, ...]:
        """Every click and dropout that the recording holds, in order, each at its time there."""
        return events(self._chain, len(self._proportions), self._recorded)

    @property
    def _feed(self) -> Real:
        if np.isnan(self._proportions).any():
            raise InputError(
                "the channels carried different signals, so there is no one response. Ask for that of one output"
            )
        return self._proportions

    def _referred(self, response: Callable[["Truth"], Signal]) -> Signal:
        """The reference carries the same drive, so a converter's distortion is divided out as far as it is linear."""
        return quotient(response(self), response(self._reference)) if self._reference else response(self)

    def _small_signal(self) -> Signal:
        if any(link.biases for link in self._chain.links[: max(self._depth - 1, 0)]):
            return self._tone(_TINY_DB)
        return self._finish(self._feed[:, None], 0, 0)

    def _tone(self, level_db: float) -> Signal:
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

    def _best_fit(self, stimulus: Signal) -> Signal:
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
            drive = self._reference._cosines(frequencies, level_db, 1)
            if not drive.any():
                raise InputError("nothing reaches the reference channel")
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
        if not abs(level_db) <= 300:  # also NaN
            raise InputError(f"level_db is {level_db}, and it must lie between -300 and 300")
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
        return Signal(response[self._recorded(len(response))], self._chain.rate, (start - before) / self._chain.rate)


def _steady_link(link: Link, tones: Tones) -> Tones:
    def answer(amplitudes: Complex) -> Complex:
        own = tones.holding(amplitudes)
        if link.distorts or link.biases:
            return link.stage.steady(own, link.context).amplitudes
        return own.through(link.kernel).amplitudes

    return tones.holding(link.act(tones.amplitudes, answer))
