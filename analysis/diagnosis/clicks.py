"""All clicks in one channel: by the repeats where there are some, and alone elsewhere.

Clicks in one repeat that the others do not have, and the combination of the clean parts of each.

Clicks where there is no repeat to compare with.

Taking a short click out of a waveform that its surroundings predict.
"""

from dataclasses import replace

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import Complex, Real, excerpt
from ..dsp.stft import Frames, highest_near, in_blocks, runs, steady_level
from ..estimate import Estimate, masked
from .faults import Event, harmful_s
from .model import BLOCK, Scene, Stack

_LONGEST_BRIDGE_S = 0.002
_CLEAR = 5.0  # times the RMS error of the prediction


def bridge(samples: Real, near: int, rate: int, hop: int, size: float) -> tuple[int, Real] | None:
    """Where a click within `hop` of `near` begins, and its negative. None if it lasts too long.

    The error of a linear predictor first rises at the click's start and, run backwards, at its end. Where the
    waveform only jumps, that leaves no sample between the two. `size` is roughly the click's amplitude.
    """
    order, longest = min(hop // 4, 64), round(_LONGEST_BRIDGE_S * rate)
    start, stop = near - hop - order, near + hop + 2 * longest + order
    if start < 4 * hop or stop + 4 * hop > len(samples):
        return None
    taps, error = _predictor(samples, start, stop, 3 * hop, order, 1e-3 * size)
    forward = np.abs(np.convolve(samples[start - order : stop], taps, "valid"))
    backward = np.abs(np.convolve(samples[start : stop + order], taps[::-1], "valid"))

    def extent(share: float) -> tuple[int, int]:
        limit = max(_CLEAR * error, share * min(forward.max(), backward.max()))
        return start + int(np.argmax(forward > limit)), stop - int(np.argmax(backward[::-1] > limit))

    (first, last), (begin, end) = extent(0.03), extent(0.001)
    if min(forward.max(), backward.max()) < 1.5 * _CLEAR * error or last - first > longest:
        return None
    if end <= begin or extent(0.005)[1] <= extent(0.005)[0]:
        return first, np.zeros(0)
    # Its last part lies under the noise, and is still worth taking.
    begin, end = max(begin - 2, first - longest // 2), min(end + 2 + (end - begin) // 3, first + longest * 3 // 2)
    taps, error = _predictor(samples, begin, end, 3 * hop, 2 * order, 1e-4 * size)
    errors = np.convolve(samples[begin - 2 * order : end + 2 * order], taps, "valid")
    effect = sliding_window_view(np.pad(taps, end - begin - 1), end - begin)[:, ::-1]
    # Wiener's estimate. It leaves alone what cannot be told from the signal, where plain interpolation would guess.
    variances = np.convolve(np.pad(errors[: end - begin] ** 2, 6, "edge"), np.ones(13) / 13, "valid") + error**2
    normal = effect.T @ effect
    for _ in range(3):
        click = np.linalg.solve(normal + np.diag(error**2 / variances), effect.T @ errors)
        variances = 2 * np.convolve(np.pad(click**2, 6, "edge"), np.ones(13) / 13, "valid") + error**2 / 10
    return begin, -click


def _predictor(samples: Real, start: int, stop: int, side: int, order: int, floor: float) -> tuple[Real, float]:
    """The filter that best cancels both sides of a stretch, as if noise of RMS `floor` were added, and its error."""
    rows = np.vstack(
        [sliding_window_view(part, order + 1) for part in (samples[start - side : start], samples[stop : stop + side])]
    )
    products = rows.T @ rows / len(rows)
    products = (products + products[::-1, ::-1]) / 2
    products += np.eye(order + 1) * (floor**2 + 1e-13 * products[0, 0] + 1e-300)
    taps = np.linalg.solve(products, np.eye(order + 1)[0])
    return taps / taps[0], float(np.sqrt((1 + 2 * order / len(rows)) / taps[0]))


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


_REACH = 8  # blocks on each side: noise that lasts longer than that is steady
_ROUNDING = 1e-9  # of the strongest band
_ALIASES = 1e-3  # the same, when the recording is clipped


def combine(scene: Scene, channel: int, stack: Stack, *, clipped: bool) -> tuple[list[Event], Real]:
    """The events, and what to add to the channel to be rid of them."""
    frames, spectra, count = scene.frames, stack.spectra, len(stack.starts)
    block = min(BLOCK, max(spectra.shape[1] // 12, 1))
    deviation = frames.power(spectra - spectra.mean(axis=0)) * count / (count - 1)
    power = frames.power(spectra).min(axis=0)
    level = in_blocks(deviation.max(axis=0), block).max(axis=1)
    signal = highest_near(in_blocks(power, block).max(axis=1), 1, 1)
    least = _ROUNDING * signal.max() + _ALIASES * clipped * signal.max(axis=-1, keepdims=True) + 1e-300
    floor, noise = _usual(level) + least, _usual(in_blocks(deviation.mean(axis=0), block).mean(axis=1)) + least.min()
    background, varying = steady_level(level, _REACH) + least, 0.0
    if scene.tonal:
        # A device that varies makes the repeats differ wherever the tone is. A click also comes at once.
        loud = signal > np.maximum(30 * floor, 1e-3 * signal.max(axis=0))
        varying = float(np.quantile((level - 2 * floor)[loud].clip(0) / signal[loud], 0.7)) if loud.any() else 0.0
        # A slight change shows only where each band is loudest.
        tops = signal.argmax(axis=0), np.arange(signal.shape[1])
        if loud[tops].any():
            varying = max(
                varying, float(np.quantile((highest_near(level, 2, 2) / (signal + 1e-300))[tops][loud[tops]], 0.7)) / 10
            )
        background = np.maximum(
            background + min(100 * varying + 1e-7, 0.5) * signal,
            np.roll(level, 2, axis=0) * (np.arange(len(level)) > 1)[:, None],
        )
    elif len(set(stack.signs)) < 2:  # a fan makes the difference of two broadband repeats swell and fade
        background = 2 * background
    own = None
    if len(set(stack.signs)) > 1:
        # Even orders of distortion do not turn with the polarity. Unlike a click, they are in every repeat's residual.
        own = frames.spectra(stack.cut(stack.samples - scene.predicted(channel)))
        background = background + in_blocks(frames.power(own).min(axis=0), block).max(axis=1)
    hits = (level > (3 + 36 / frames.widths**2 + 8 / frames.widths) * background).any(axis=-1)
    ringing = (level > (1.5 + 4 / frames.widths) * floor + min(10 * varying, 0.5) * signal).any(axis=-1)

    events, changes = [], np.zeros_like(spectra)
    for first, stop in runs(hits | ringing, 1):
        if not hits[first:stop].any():
            continue
        span = slice(max((first + int(hits[first:stop].argmax()) - 1) * block, 0), (stop + 1) * block)
        if own is None:  # beneath a broadband stimulus, only the residual shows which of two repeats is the noisy one
            own = spectra if scene.tonal else frames.spectra(stack.cut(stack.samples - scene.predicted(channel)))
        variances = _variances(frames, spectra[:, span], own[:, span], floor[first], noise)
        weights = frames.spread((variances.min(axis=0) / variances) ** 3)  # the bounds understate the contrast
        best = np.sum(weights * spectra[:, span], axis=0) / weights.sum(axis=0)
        change = (1 - weights) * (best - spectra[:, span])
        removed = (frames.power(change) - 3 * noise).clip(0) / noise
        for at, row in zip(stack.starts, removed, strict=True):
            strength = row.max(axis=-1)
            for begin, end in runs(strength > max(4, 1e-4 * strength.max()), 2 * block):
                excess_s = row[begin:end].sum(axis=0) * frames.hop / scene.rate
                begin += int(np.argmax(strength[begin:end] > 0.2 * strength[begin:end].max()))
                if excess_s.max() > harmful_s(scene) and strength[begin:end].max() > max(10, 1e-3 * removed.max()):
                    start, stop = (at + (span.start + frame) * frames.hop for frame in (begin, end))
                    events.append(Event(channel, start, stop, excess_s, "combined"))
                    changes[:, span] = change
    return events, stack.pasted(frames.samples(changes, stack.length)) if events else np.zeros(len(stack.samples))


def _usual(levels: Real) -> Real:
    """The median over blocks, unless sounds that ring fill half of them."""
    low, median = np.quantile(levels, [0.12, 0.5], axis=0)
    usual: Real = np.minimum(median, 2 * low)
    return usual


def _variances(frames: Frames, spectra: Complex, own: Complex, floor: Real, noise: Real) -> Real:
    """How noisy each repeat is in each cell. Its own power is a bound, and so is its distance from any other."""
    nearest = np.min(
        [frames.power(spectra - np.roll(spectra, n, axis=0)) for n in (-2, -1, 1, 2) if n % len(spectra)], axis=0
    )
    bound = np.minimum(frames.power(own), nearest)
    bound = highest_near(bound.swapaxes(0, 1), 1, 1).swapaxes(0, 1)
    variances: Real = (bound - 3 * floor).clip(0) + noise
    # Where a strong signal hides which it is, the other bands of that frame tell, or else the whole event.
    ratios = np.log(variances / variances.min(axis=0))
    blame = ratios.mean(axis=-1, keepdims=True) + 0.3 * ratios.mean(axis=(1, 2), keepdims=True)
    tied = ratios < 2
    blame = np.where(tied, blame - np.where(tied, blame, np.inf).min(axis=0), 0)
    penalty = np.where(tied, blame / (blame.max(axis=0) + 0.02), 1)
    return np.where(variances.min(axis=0) > 2 * noise, variances * np.exp(7 * penalty), variances)


_NEAR_S = 0.01
_BEFORE_S = 0.4  # the most that a response keeps before its onset


def clicks_in(scene: Scene, channel: int, stack: Stack | None, *, clipped: bool) -> tuple[list[Event], Real]:
    """The events, and what to add to the channel. Where it is `clipped`, only repeats can tell a click from that."""
    samples, layout, onset = scene.samples[channel], scene.layout, scene.onset(channel)
    events, changes = combine(scene, channel, stack, clipped=clipped) if stack else ([], np.zeros(len(samples)))
    if clipped or not scene.estimate or (channel == scene.loopback and not scene.tonal):
        return events, changes
    if stack and events:
        events, changes = _in_every_repeat(scene, channel, stack, events, changes)
    if scene.periodic:
        first, stop = onset + layout.period * 7 // 8, onset + layout.count * layout.period - layout.period // 8
    else:
        first = onset - round(_BEFORE_S * scene.rate) * (not layout.start or not scene.repetition)
        stop = onset + (layout.count - 1) * layout.period + layout.length + scene.estimate.response.length
    covered = (
        [(at + 2 * scene.frames.hop, at + stack.length - 2 * scene.frames.hop) for at in stack.starts] if stack else []
    )
    muffle = bool(stack) or not (scene.tonal or scene.periodic)
    for begin, end in zip([first, *(b for _, b in covered)], [*(a for a, _ in covered), stop], strict=True):
        if min(end, len(samples)) - max(begin, 0) > scene.frames.size:
            found, change = lone_clicks(scene, channel, samples + changes, range(begin, end), muffle=muffle)
            events, changes = events + found, changes + change
    return events, changes


def _in_every_repeat(
    scene: Scene, channel: int, stack: Stack, events: list[Event], changes: Real
) -> tuple[list[Event], Real]:
    """Clicks at the same place in every repeat leave nothing clean to combine, so each is taken alone first."""
    near, period, own, first = round(_NEAR_S * scene.rate), scene.layout.period, list[Event](), np.zeros(len(changes))
    for place in sorted({(event.start - stack.starts[0]) % period for event in events}):
        spans = [range(at + place - near, at + place + near) for at in stack.starts]
        found = []
        for span in spans:
            found.append(lone_clicks(scene, channel, stack.samples + first, span, muffle=False))
            if not found[-1][0] or any(event.start in span for event in own):
                break
        else:
            # Beneath a broadband stimulus a click leaves a faint ghost in every repeat, through the prediction.
            sizes = [float(some[0].excess_s.sum()) for some, _ in found]
            if not scene.tonal and min(sizes) < 0.2 * max(sizes):
                continue
            own, first = (
                own + [event for some, _ in found for event in some],
                first + sum(change for _, change in found),
            )
    if not own:
        return events, changes
    rest, changes = combine(scene, channel, replace(stack, samples=stack.samples + first), clipped=False)
    return own + [
        event for event in rest if all(abs(event.start - other.start) > near for other in own)
    ], first + changes


def without_false_harmonics(estimate: Estimate, scene: Scene, events: list[Event]) -> Estimate:
    """An event that stays in the recording falls into each order's window at the frequency that was playing."""
    table, layout = estimate.harmonics, scene.layout
    if table is None or table.from_tones or not events or not scene.tonal:
        return estimate
    low, high = scene.pitch_hz(np.array([0.3, 0.7]) * layout.length)
    constant = 0.4 * layout.length / np.log(high / low)
    played = 0.3 * layout.length + constant * np.log(table.frequencies_hz / low)
    orders = np.arange(2, table.values.shape[1] + 1)[:, None]
    # An order's window reaches most of the way to the next lower order, and a third of the way to the next higher.
    early, late = played - 0.4 * constant * np.log(1 + 1 / orders), played - 0.85 * constant * np.log(1 - 1 / orders)
    hit = np.zeros(table.values.shape, dtype=bool)
    for event in (event for event in events if event.channel < len(hit)):
        for zero in scene.onset(event.channel) + layout.period * np.arange(layout.count):
            hit[event.channel, 1:] |= (event.stop + scene.frames.size > zero + early) & (
                event.start - scene.frames.size < zero + late
            )
    hit[:, 1:] |= hit[:, 1:2]  # a THD without the strongest orders would mislead
    values, floor = (masked(part.filled(0), np.ma.getmaskarray(part) | hit) for part in (table.values, table.floor))
    return replace(estimate, harmonics=replace(table, values=values, floor=floor))
