"""Decide whether a band's decay ends in noise, and at what level. This starts Lundeby's iteration in `decay`.

Lundeby takes the first estimate of the noise from the last tenth of the response. That fails where a deconvolution or a
fade leaves the end far below the noise, and where the response ends before there is any. Here the noise is a plateau
instead: a level at which the envelope stays much longer than just above and just below. A decay spends equal times at
all levels, and so has none.

A step is the filterbank's unit of time, a millisecond or less. The envelope is the mean power in blocks of steps. A
window is a range of levels, not of times. "Empirical" marks a threshold that was set by experiment on simulated
responses.
"""

import numpy as np

from ...core.arrays import Real
from .envelope import block_levels_db, crossing_index

BLOCK_BT = 8  # the product of bandwidth and time that a block should have, with which it scatters by 1.5 dB
MIN_BLOCKS = 24  # a short response gets shorter blocks, so that a plateau can still be told from a slope
MAX_BLOCKS = 200  # a long response gets longer blocks, which scatter less
MAX_DEPTH_DB = 100.0  # below the maximum. A noiseless decay is followed no further.
WINDOW_DB = 6.0  # levels within this range count as one: two standard deviations of a block on each side
WRAP_RISE_DB = 12.0  # a rise at the end by this much, two windows, is wrap-around and not scatter
STEP_DOWN_SHARE = 0.2  # of all blocks, which a plateau ahead of a lower one must hold (empirical)

MIN_SHARE = 1 / 8  # of all blocks, which any plateau must hold (empirical)
MIN_CONTRAST = 2.0  # the contrast: blocks in a window over those in its fuller neighbour. A straight decay has 1.
MAX_LOWER_SHARE = 0.25  # if the blocks below a plateau exceed this share of its own, the decay goes on (empirical)
LONG_SHARE = 0.25  # such a plateau must hold this share of all blocks, or it may be a chance pause (empirical)
LONG_CONTRAST = 3.0  # and the contrast that it must have (empirical)
TRENDLESS_BLOCKS = 20  # in so many blocks a trend would show through their scatter
TRENDLESS_CONTRAST = 1.5  # over the window above, which suffices for a plateau with no trend (empirical)
MIN_BLOCKS_ABOVE = 3  # more than a direct sound fills. With fewer, a level may be the top of the decay.


def find_noise_floor(power: Real, correlation_steps: float, faded: bool) -> tuple[int, float | None]:
    """Return how many steps of a band's decay can be used, and the noise that they end in.

    Parameters
    ----------
    power : ndarray
        The band's energy in each time step from the onset.
    correlation_steps : float
        The inverse of the bandwidth, in steps. So many hold one independent value.
    faded : bool
        Whether a fade was cut off the end. What is left of a long fade tilts the noise, so a wider window is tried too.

    Returns
    -------
    steps : int
        The number of steps before the level falls below the noise, falls by 100 dB, or rises again at the end.
    noise : float or None
        The noise's energy in one step, or None if the envelope has no plateau.
    """
    width = max(min(max(round(BLOCK_BT * correlation_steps), len(power) // MAX_BLOCKS), len(power) // MIN_BLOCKS), 1)
    levels_db = block_levels_db(power, width)
    peak = int(levels_db.argmax())
    end = peak + crossing_index(levels_db[peak:], levels_db[peak] - MAX_DEPTH_DB)
    if end < len(levels_db) - 1 and width > 1:
        return find_noise_floor(power[: (end + 1) * width], correlation_steps, faded=False)
    noise_db = _plateau_db(levels_db[peak:end], WINDOW_DB)
    if noise_db is None and faded:
        noise_db = _plateau_db(levels_db[peak:end], 2 * WINDOW_DB)
    if noise_db is None:
        # Circular deconvolution wraps what precedes the onset round to the end, where the level then rises.
        lowest = len(levels_db) // 2 + int(levels_db[len(levels_db) // 2 :].argmin())
        if levels_db[-1] > levels_db[lowest] + WRAP_RISE_DB and lowest > peak:
            return find_noise_floor(power[: (lowest + 1) * width], correlation_steps, faded=False)
        return len(power), None
    # Noise can step down, as where a sweep's recording ends. The decay meets the higher level.
    earlier_db = levels_db[peak : crossing_index(levels_db, noise_db + WINDOW_DB / 2)]
    higher_db = _plateau_db(earlier_db, WINDOW_DB)
    if higher_db is not None:
        share = np.sum(abs(earlier_db - higher_db) < WINDOW_DB / 4) / len(levels_db)
        noise_db = higher_db if share >= STEP_DOWN_SHARE else noise_db
    return width * max(crossing_index(levels_db, noise_db - WINDOW_DB / 2), peak + 1), 10 ** (noise_db / 10)


def _plateau_db(levels_db: Real, window_db: float) -> float | None:
    """Return the highest plateau of an envelope, or None if it has none.

    Each block's level is a candidate. The blocks within a window around it are counted, and so are those in the windows
    just below and just above. The highest candidate that passes these tests is moved to the median of its window:

    1. Its window holds a good share of all blocks, and many more than either neighbour.
    2. A narrow band's decay pauses by chance. So if the decay goes on below, the pause must be long and distinct.
    3. Failing those, the fullest window passes if it is long and has no trend. Between the first half of its blocks and
       the second, a decay would fall by half a window.
    4. The top of a decay has an empty window above it too. So blocks must lie above, unless the window holds half.
    """
    count = len(levels_db)
    if not count:
        return None
    candidates_db = np.sort(levels_db)
    ranks = np.searchsorted(candidates_db, candidates_db + window_db * np.array([[-1.5], [-0.5], [0.5], [1.5]]))
    below, within, above = np.diff(ranks, axis=0)
    contrast = within / (np.maximum(above, below) + 1)
    is_long = within >= LONG_SHARE * count
    passed = (within >= MIN_SHARE * count) & (contrast > MIN_CONTRAST)
    passed &= (ranks[1] <= MAX_LOWER_SHARE * within) | (is_long & (contrast > LONG_CONTRAST))
    fullest = int(within.argmax())
    run_db = levels_db[np.abs(levels_db - candidates_db[fullest]) <= window_db / 2]
    if len(run_db) >= max(LONG_SHARE * count, TRENDLESS_CONTRAST * above[fullest], TRENDLESS_BLOCKS):
        passed[fullest] |= run_db[: len(run_db) // 2].mean() - run_db[len(run_db) // 2 :].mean() < window_db / 4
    passed &= (count - ranks[2] >= MIN_BLOCKS_ABOVE) | (within >= count / 2)
    if not passed.any():
        return None
    plateau_db = float(candidates_db[passed][-1])
    for _ in range(3):  # centre the window on the median of its levels
        plateau_db = float(np.median(levels_db[np.abs(levels_db - plateau_db) <= window_db / 2]))
    return plateau_db
