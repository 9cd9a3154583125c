"""Taking a short click out of a waveform that its surroundings predict."""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from ...core.arrays import Real

_LONGEST_S = 0.002
_CLEAR = 5.0  # times the RMS error of the prediction


def bridge(samples: Real, near: int, rate: int, hop: int, size: float) -> tuple[int, Real] | None:
    """Where a click within `hop` of `near` begins, and its negative. None if it lasts too long.

    The error of a linear predictor first rises at the click's start and, run backwards, at its end. Where the
    waveform only jumps, that leaves no sample between the two. `size` is roughly the click's amplitude.
    """
    order, longest = min(hop // 4, 64), round(_LONGEST_S * rate)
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
