"""Clicks where there is no repeat to compare with."""

import numpy as np

from ...core.arrays import Real, excerpt
from .bridge import bridge
from .event import Event, harmful_s
from .frames import highest_near, in_blocks, runs
from .scene import Scene

_KAISER_BETA = 14.0  # sidelobes at -105 dB, so that a sweep hides only its own neighbourhood
_LOBE = 8  # bins
_MEMORY = 12  # frames: a click stands above all of these
_RISE = 4.0
_FAINT = 1e-8  # of the strongest band, where any distortion may come and go
_BURSTS = (3e-4, 0.03)  # of a broadband signal, and of its highest peaks
_EDGE_S = 0.02  # a stimulus may start and end with a click of its own
_ECHO_S = 0.3
_RATTLING_HZ = 300.0  # below it a loudspeaker may rattle, in a burst that a room makes look like a clap
_LONGEST_S = 2.0


def lone_clicks(scene: Scene, channel: int, samples: Real, span: range, *, muffle: bool) -> tuple[list[Event], Real]:
    """The events that begin in `span`, and what to add to the channel to be rid of those that have a cure.

    `muffle` allows a long one to be turned down to the noise, where the stimulus is silent or can be predicted.
    """
    frames, onset, layout = scene.frames, scene.onset(channel), scene.layout
    first, stop = max(span.start - round(_ECHO_S * scene.rate), 0), min(span.stop + scene.rate // 4, len(samples))
    changes, events = np.zeros(len(samples)), list[Event]()
    if stop - first < 3 * _MEMORY * frames.hop or not len(span):
        return events, changes
    window = np.kaiser(frames.size + 1, _KAISER_BETA)[:-1]
    model = 0.0 if scene.tonal else scene.predicted(channel)[first:stop]
    rest = samples[first:stop] - model
    bins = np.abs(frames.spectra(rest, window)) ** 2
    power = frames.banded(bins)
    power[0], power[-2:] = power[1], power[-3]
    power += _FAINT * power.max() + 1e-300
    known = np.roll(highest_near(highest_near(power, _MEMORY, 0).T, 1, 1).T, 2, axis=0)
    if not isinstance(model, float):  # what the model misses rises and falls with the music
        expected = frames.power(frames.spectra(model, window))
        missed = np.median(power / (expected + 1e-6 * expected.max() + 1e-300), axis=0).clip(max=1)
        known[:, frames.edges_hz[1:] > max(scene.band_hz[1], frames.edges_hz[3])] = np.inf  # nothing is predicted there
        known += expected * (3 * missed + _bursts(scene, onset - first, model)[:, None])
    rising, done = power > _RISE * known, _MEMORY // 2
    edges = [onset + n * layout.period + end for n in range(layout.count) for end in scene.edges]
    edges = [edges[0], edges[-1]] if scene.periodic else edges
    # The narrow bands overlap under this window, so noise may lift two of them by chance.
    clear = (rising @ frames.widths > _LOBE) | (np.sum(power > _RISE**2 * known, axis=-1) >= 2)
    for frame, _ in runs((rising.sum(axis=-1) >= 2) & clear):
        at = first + frame * frames.hop
        if frame < done or at not in span or min(abs(at - edge) for edge in edges) < _EDGE_S * scene.rate:
            continue
        noise = np.median(power[max(frame - 2 - _MEMORY, 0) : frame - 1], axis=0)
        bands = rising[frame : frame + 2].any(axis=0)
        level = np.median(power[:, bands] / noise[bands], axis=-1)
        since = (at - onset) % layout.period if layout.count > 1 else at - onset
        sounding = 0 <= at - onset < (layout.count - 1) * layout.period + layout.length and since < layout.length
        pitch_hz = float(scene.pitch_hz(np.array(since))) if scene.tonal and sounding else np.inf
        echo = max([at - edge for edge in edges if 0 < at - edge < _ECHO_S * scene.rate], default=0) // frames.hop
        if not _stands_alone(level, frame, round(1.3 * scene.rate / pitch_hz / frames.hop), echo + 3, pitch_hz):
            continue
        if _harmonic(
            scene, bins[frame : frame + 3].mean(axis=0), frames.spread(np.asarray(bands, dtype=float)), pitch_hz
        ):
            continue
        if scene.tonal and at < onset and scene.pitch_hz(np.zeros(1))[0] < frames.edges_hz[bands.argmax()] / 2:
            continue  # it lands far ahead of the response, and of its harmonics
        peak = level[frame : frame + 5].max()
        lasting = runs(level[frame:][: round(_LONGEST_S * scene.rate / frames.hop)] > max(3, 1e-4 * peak), _MEMORY)
        done = frame + (lasting[0][1] if lasting else 1)
        # The tone itself may enter a band meanwhile, so no band counts for more than the click's own course allows.
        shape = power[frame : frame + 5].max(axis=0) / noise / peak * np.maximum(bands, 0)
        excess_s = shape * level[frame:done].sum() * frames.hop / scene.rate
        if np.median(excess_s[bands]) < harmful_s(scene) and np.sort(excess_s)[-2] < harmful_s(scene):
            continue
        event = Event(channel, at, first + done * frames.hop, excess_s)
        tail = level[frame + 5 : frame + 5 + 2 * _MEMORY]
        if np.sum(tail - 1.5) < max(0.003 * peak, 6) or ((tail > 3).sum() < 3 and done - frame < 6):
            size = float(np.sqrt(np.median(power[frame : frame + 3, bands].max(axis=0)) / frames.hop))
            if found := bridge(rest, at - first, scene.rate, frames.hop, size):
                begin, change = first + found[0], found[1]
                changes[begin : begin + len(change)] += change
                jump = not len(change) and pitch_hz < np.inf
                event = Event(
                    channel, begin, begin + max(len(change), 1), excess_s, "interpolated" if len(change) else None, jump
                )
        if muffle and not (sounding and scene.tonal) and not event.cure:
            spectra = frames.spectra(rest)
            part, own = slice(frame - 1, done + 2), frames.power(spectra)
            gains = np.zeros(own.shape)
            gains[part] = (
                2 * np.median(own[max(frame - 2 - _MEMORY, 1) : frame - 1], axis=0) / (own[part] + 1e-300)
            ).clip(max=1) - 1
            changes[first:stop] += frames.samples(spectra * frames.spread(gains), len(rest))
            event = Event(channel, event.start, event.stop, excess_s, "predicted" if sounding else "muffled")
        events.append(event)
    return events, changes


def _bursts(scene: Scene, onset: int, model: Real) -> Real:
    """The share of each frame that may be distortion, which comes mostly at the peaks before or after the device."""
    hop, start = scene.frames.hop, scene.layout.start - onset
    both = np.abs([excerpt(scene.played, start, start + len(model)), model]).T
    peaks = np.pad(in_blocks(both, hop).max(axis=1), ((0, 1), (0, 0)))
    high = (highest_near(peaks, 2, 1) > np.quantile(peaks, 0.99, axis=0)).any(axis=-1)
    return np.where(high, _BURSTS[1], _BURSTS[0])


def _stands_alone(level: Real, frame: int, cycle: int, echo: int, pitch_hz: float) -> bool:
    """The corners of a distorted tone come again in every cycle, and what a click leaves in a room dies away."""
    peak, later = level[frame : frame + 5].max(), level[frame + _MEMORY :]
    if level[max(frame - 2 - max(cycle, echo, _MEMORY), 0) : frame - 1].max() > peak / _RISE:
        return False
    if level[frame + 5 :][: max(cycle, _MEMORY) + _MEMORY].max(initial=0) < peak / 3:
        return True
    return pitch_hz > _RATTLING_HZ and len(later) > 50 and later[30:50].max() < peak / _RISE


def _harmonic(scene: Scene, power: Real, risen: Real, pitch_hz: float) -> bool:
    """Whether the rise is a resonance of the distortion, which leaves the bins between the harmonics alone."""
    spacing, bins = pitch_hz / scene.rate * scene.frames.size, np.flatnonzero(risen[: scene.frames.top])
    if not 4 < spacing < np.inf:
        return False
    bins = bins[np.abs(bins - spacing) > 5 + 0.05 * spacing]  # the tone itself
    if not len(bins):
        return True
    distance = np.abs(bins - spacing * np.round(bins / spacing).clip(2))
    lines = bins[distance < min(1.5 + 0.02 * bins.max(), spacing / 4)]
    between = bins[distance > np.minimum(0.35 * spacing, 4 + 0.03 * bins)]
    return len(lines) > 0 and (not len(between) or bool(np.quantile(power[between], 0.75) < 0.1 * power[lines].mean()))
