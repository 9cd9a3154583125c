"""Whether a response had died away where it had to be cut.

From a cut response to an Estimate, with the findings that every method shares.

Cutting a response out of a deconvolution, and where the cut leaves it valid.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ...core import Capture, Finding, Signal
from ...core.arrays import Band, Real, excerpt, fades, power_db
from ...core.fourier import Spectrum, log_frequencies
from ..dsp.bands import in_bands
from ..dsp.peaks import PROMINENCE, background, first_arrival, interpolated_peak, peak_near
from ..estimate import Estimate

WIRE_TOLERANCE = 0.005
_PER_OCTAVE = 96


@dataclass(frozen=True)
class Window:
    """The samples from `start` to `stop`, with a raised-cosine fade at each end."""

    start: int
    stop: int
    fade_in: int = 0
    fade_out: int = 0

    def cut(self, samples: Real, origin: int = 0) -> Real:
        """The window's part of `samples`, whose index `origin` is the window's time zero."""
        part = excerpt(samples, origin + self.start, origin + self.stop)
        part *= fades(self.stop - self.start, self.fade_in, self.fade_out)
        return part

    def shifted(self, by: int) -> "Window":
        """The same window, later."""
        return Window(self.start + by, self.stop + by, self.fade_in, self.fade_out)


def valid_band(wire: Real, start: int, rate: int, within: Band, tolerance: float = WIRE_TOLERANCE) -> Band | None:
    """The widest part of a band in which `wire`, a wire's measured response from sample `start`, is near 1."""
    if within[0] >= within[1]:
        return None
    frequencies_hz = log_frequencies(*within, _PER_OCTAVE)
    good = np.abs(Spectrum(wire, start)(frequencies_hz / rate) - 1) <= tolerance
    edges = np.flatnonzero(np.diff(good, prepend=False, append=False)).reshape(-1, 2)
    first, stop = max(edges, key=lambda run: run[1] - run[0], default=(0, 0))
    if stop - first < min(_PER_OCTAVE / 3, len(good) / 2 + 1):
        return None
    return float(frequencies_hz[first]), float(frequencies_hz[stop - 1])


_LOW_SNR_DB = 35.0


@dataclass(frozen=True)
class Arrival:
    """One channel's peak and onset in samples, and the RMS of the noise before them."""

    peak: int
    onset: int
    noise: float
    height: float

    @property
    def present(self) -> bool:
        """Whether it is more than noise."""
        return self.height > PROMINENCE * self.noise

    def shifted(self, by: int) -> "Arrival":
        """The same arrival, later."""
        return replace(self, peak=self.peak + by, onset=self.onset + by)


def find_arrival(response: Real, start: int, stop: int, lead: int, cycle: float) -> Arrival:
    """The arrival whose peak lies from `start` to `stop`. Its onset is at most `lead` samples before the peak."""
    start = max(start, 0)
    peak = start + int(np.abs(response[start:stop]).argmax())
    first = max(peak - lead, 0)
    noise = background(response[first : max(peak - 4, first)] if peak - first > 16 else response)
    onset = first + first_arrival(response[first:], peak - first, noise, cycle)
    return Arrival(peak, onset, noise, abs(float(response[peak])))


def assemble(
    capture: Capture,
    response: Real,
    window: Window,
    arrivals: list[Arrival],
    *,
    band_hz: Band | None,
    tail: tuple[int, int] | None,
    drift_ppm: float | None,
    findings: list[Finding],
) -> Estimate:
    """`response` is what `window` cut. It, the arrivals and the tail count samples from the recording's start."""
    rate = capture.recording.rate
    zero_s = capture.recording.start_s - capture.played.start_s
    delay_s = onset_s = None
    cut = Signal(response, rate, zero_s + window.start / rate)
    if arrivals[0].present:
        delay_s, onset_s = _times(cut, arrivals[0].onset - window.start)
    heard = any(arrival.present for arrival in arrivals)
    return Estimate(
        cut,
        band_hz=band_hz if heard else None,
        delay_s=delay_s,
        onset_s=onset_s,
        tail_s=(zero_s + tail[0] / rate, zero_s + tail[1] / rate) if tail and heard else None,
        drift_ppm=drift_ppm if heard else None,
        silent_channels=tuple(number for number, arrival in enumerate(arrivals, 1) if not arrival.present),
        findings=(
            *capture.findings,
            *_signal_findings(arrivals),
            *full_scale_clipping(capture),
            *(findings if heard else ()),
        ),
    )


def assemble_whole(
    capture: Capture,
    response: Real,
    window: Window,
    arrivals: list[Arrival],
    *,
    start: int,
    lead: int,
    band_hz: Band | None,
    drift_ppm: float | None,
    findings: list[Finding],
) -> Estimate:
    """The same for a response of a set length, which is kept whole, and whose last quarter is its tail.

    It is not yet faded. It begins at the recording's sample `start`, from which the window and the arrivals count.
    """
    return assemble(
        capture,
        window.cut(response),
        window.shifted(start),
        [arrival.shifted(start) for arrival in arrivals],
        band_hz=band_hz,
        tail=(start + window.stop * 6 // 8, start + window.stop - lead // 2),
        drift_ppm=drift_ppm,
        findings=findings,
    )


def arrival_in(response: Signal, channel: int, band_hz: Band) -> Arrival:
    """The arrival in one channel of a response that has been cut, counted from its first sample."""
    samples = response.samples[channel]
    peak = int(np.abs(samples).argmax())
    # What comes before the peak may have been faded, so the noise is read late in the response too.
    late = samples[peak + (len(samples) - peak) // 2 : peak + (len(samples) - peak) * 3 // 4]
    noise = max(background(samples[: max(peak - 4, 0)] if peak > 64 else late), background(late))
    return Arrival(peak, first_arrival(samples, peak, noise, response.rate / band_hz[1]), noise, abs(samples[peak]))


def times_of(response: Signal, band_hz: Band) -> tuple[float, float]:
    """The times of the first channel's peak and onset."""
    return _times(response, arrival_in(response, 0, band_hz).onset)


def _times(response: Signal, onset: int) -> tuple[float, float]:
    peak = interpolated_peak(response.samples[0])
    first = min(peak_near(response.samples[0], onset)[0], peak)
    return float(response.start_s + peak / response.rate), float(response.start_s + first / response.rate)


def extra_responses(others: list[int], analysed: int, rate: int) -> list[Finding]:
    """The finding for responses beside the one that was analysed. Times are in samples."""
    if not others:
        return []
    times = ", ".join(f"{at / rate:z.3f} s" for at in others[:8])
    message = (
        f"the recording holds {len(others) + 1} separate responses. Only the one at {analysed / rate:z.3f} s "
        f"was analysed, not the rest near {times}. They may come from other sources, so they were not averaged. "
        "Cut the recording to analyse another"
    )
    return [Finding("multiple_responses", message)]


def _signal_findings(arrivals: list[Arrival]) -> list[Finding]:
    findings = []
    for number, arrival in enumerate(arrivals, 1):
        if not arrival.present:
            message = (
                f"channel {number} holds no answer to this stimulus that stands clear of the noise. "
                "Check the wiring and the level, and that this is the stimulus that was played"
            )
            findings.append(Finding("no_signal", message))
        elif arrival.noise and (range_db := power_db((arrival.height / arrival.noise) ** 2)) < _LOW_SNR_DB:
            message = (
                f"the peak of channel {number} is only {range_db:.0f} dB above the noise and distortion before it. "
                "Use a longer stimulus or more repeats, or change the level"
            )
            findings.append(Finding("low_snr", message))
    return findings


def full_scale_clipping(capture: Capture) -> list[Finding]:
    """Runs of equal samples at full scale, unless the stimulus has them too."""
    if any(len(_flat_tops(channel)) for channel in capture.played.samples):
        return []
    findings = []
    for number, channel in enumerate(capture.recording.samples, 1):
        if len(flat := _flat_tops(channel)) >= 3:
            message = (
                f"channel {number} sticks at full scale for {len(flat)} samples, first at "
                f"{flat[0] / capture.recording.rate:.3f} s. Lower the level or the input gain, and measure again"
            )
            findings.append(Finding("clipping", message))
    return findings


def _flat_tops(samples: Real) -> np.ndarray:
    if not 0.99 < np.abs(samples).max() <= 1:
        return np.empty(0)
    level = samples[1:-1]
    extreme = (level == samples.max()) | (level == samples.min())
    return np.flatnonzero(extreme & (np.abs(level) > 0.99) & (level == samples[:-2]) & (level == samples[2:]))


_BLOCK_S = 0.02
_RINGING = 30  # cycles of the highest frequency, after which the band filter and the pulse itself are quiet
_MIDDLE_HZ = 250.0
_HARMFUL = 1e-4  # of the energy, in one block


def cut_decay(
    lags: Sequence[Real], arrivals: Sequence[Arrival], cut: int, lead: int, rate: int, top_hz: float, *, repeated: bool
) -> list[Finding]:
    """A finding if a channel of `lags` still decays at the index `cut`.

    A rising sweep loses its highest frequencies first. So the decay is read in the octave a little below `top_hz`,
    which outlasts the cut. Low frequencies that ring there, and lose nothing, are not mistaken for it.
    If it is `repeated`, the next sweep makes the cut, and the middle frequencies lose their longer decay too.
    """
    ringing = round(_RINGING * rate / top_hz)
    block = max(round(_BLOCK_S * rate), ringing, min(round(5 * _BLOCK_S * rate), lead) * repeated)
    low_hz = min(0.35 * top_hz, _MIDDLE_HZ if repeated else top_hz)
    for number, (whole, arrival) in enumerate(zip(lags, arrivals, strict=True), 1):
        ((channel,),) = in_bands(Signal(whole, rate), [(low_hz, 0.7 * top_hz)])
        start = max(cut, arrival.peak + ringing)
        late = float(np.sum(excerpt(channel, start, start + block) ** 2))
        noise = background(channel[max(arrival.onset - lead, 0) : arrival.onset])
        total = float(np.sum(channel[max(arrival.onset - ringing, 0) :] ** 2))
        if arrival.present and late > max(10 * block * noise**2, _HARMFUL * total):
            message = (
                f"channel {number} still decays {max(cut - arrival.peak, 0) / rate:.3g} s after its peak, where the "
                f"recording ends or the next sweep begins: the next {block / rate:.2g} s lie only "
                f"{-power_db(late / total):.0f} dB below the whole. Record for longer, or leave a longer gap"
            )
            return [Finding("truncated", message)]
    return []
