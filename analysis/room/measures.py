"""The parameters of one channel in one band (ISO 3382-1, 6 and A.2). Each raises Unsupported rather than guess."""

import math
from collections.abc import Callable
from contextlib import suppress
from dataclasses import dataclass
from functools import partial

import numpy as np

from .decay import RINGING, Decay
from .envelope import Unsupported, fit_line
from .filterbank import BandEnergy, Filter

MARGIN_DB = 10.0  # between the noise and the last of the decay that a parameter uses
LEAST_RANGE_DB = 20.0
SPANS_DB = {"edt_s": (0, -10), "t20_s": (-5, -25), "t30_s": (-5, -35)}
_SLOWER = 1.5  # than the filter's own decay
_STRAIGHT = 0.7  # the least squared correlation of a decay with its line


@dataclass(frozen=True)
class Band:
    """One channel's response through one filter."""

    filter: Filter
    energy: BandEnergy
    decay: Decay

    def require_range(self, needed_db: float) -> None:
        if self.decay.range_db < needed_db:
            raise Unsupported(f"the decay range is {math.floor(self.decay.range_db)} dB and {needed_db:g} are needed")

    def span(self, top_db: float, bottom_db: float) -> slice:
        """The steps of the decay curve between two levels."""
        levels = self.decay.levels_db
        return slice(int(np.argmax(levels <= top_db)), int(np.argmax(levels < bottom_db)))

    def decay_time(self, top_db: float, bottom_db: float) -> float:
        """The time for 60 dB of the line that fits the decay curve between two levels."""
        self.require_range(MARGIN_DB - bottom_db)
        span = self.span(top_db, bottom_db)
        times, levels = self.decay.times_s[span], self.decay.levels_db[span]
        abrupt = Unsupported("the direct sound or one echo makes most of the fall")
        if len(times) < 4:
            raise abrupt
        # EDT is meant to hear the direct sound. The other times are not.
        if top_db < 0 and np.mean(levels > (top_db + bottom_db) / 2) < 0.1:
            raise abrupt
        slope, _ = fit_line(times, levels)
        if -slope * (times[-1] - times[0]) < (top_db - bottom_db) / 4:
            raise abrupt
        if -60 / slope < _SLOWER * self.filter.ringing_s:
            raise Unsupported(RINGING)
        if slope**2 * times.var() < _STRAIGHT * levels.var():
            raise Unsupported("the decay is far from a straight line")
        return -60 / self._slope(span, top_db, bottom_db)

    def _slope(self, span: slice, top_db: float, bottom_db: float) -> float:
        """The steps that cross the two levels count by their share, so that a little noise cannot add a whole one."""
        levels, step_s = self.decay.levels_db, self.decay.step_s
        times, kept = self.decay.times_s[span], levels[span]
        before = (top_db - kept[0]) / (levels[span.start - 1] - kept[0]) if span.start else 0.0
        after = (kept[-1] - bottom_db) / (kept[-1] - levels[span.stop])
        weights = np.concatenate([[before], np.ones(len(times)), [after]])
        times = np.concatenate([[times[0] - before * step_s], times, [times[-1] + after * step_s]])
        centred = times - times @ weights / weights.sum()
        return float(weights * centred @ np.concatenate([[top_db], kept, [bottom_db]]) / (weights @ centred**2))

    def early_and_late(self, limit_s: float) -> tuple[float, float]:
        """The energies on the two sides of a limit, less the noise."""
        self.require_range(LEAST_RANGE_DB)
        noise = self.decay.noise_per_s * limit_s
        early, late = self.energy.early[limit_s] - noise, self.decay.total - self.energy.removed[limit_s] + noise
        if early <= noise:
            raise Unsupported("the early sound is too near the noise")
        return early, max(late, 0.0)

    def late_range_db(self, limit_s: float) -> float:
        """The decay range that is left after a limit."""
        if self.decay.times_s[-1] <= limit_s:
            return 0.0
        return 10 * math.log10(max(self.early_and_late(limit_s)[1] / self.decay.tail, 1))

    def clarity(self, limit_s: float) -> float:
        """10 log10(early / late)."""
        early, late = self.early_and_late(limit_s)
        if self.late_range_db(limit_s) < MARGIN_DB:
            raise Unsupported("the late sound is too near the noise or the end")
        return 10 * math.log10(early / late)

    def definition(self) -> float:
        """The share of the energy that arrives within 50 ms."""
        early, late = self.early_and_late(0.05)
        return early / (early + late)

    def centre_time(self) -> float:
        """The energy's centre of gravity, which a filter with no delay leaves in place."""
        self.require_range(LEAST_RANGE_DB)
        decay = self.decay
        if decay.tail * (decay.times_s[-1] + decay.constant_s) > 0.1 * decay.moment:
            raise Unsupported("the late sound is too near the noise or the end")
        return decay.moment / decay.total

    def reverberates(self) -> bool:
        """Whether it has a decay time."""
        for span_db in SPANS_DB.values():
            with suppress(Unsupported):
                return self.decay_time(*span_db) > 0
        return False


MEASURES: dict[str, Callable[[Band], float]] = {
    **{name: partial(Band.decay_time, top_db=top, bottom_db=bottom) for name, (top, bottom) in SPANS_DB.items()},
    "c50_db": lambda band: band.clarity(0.05),
    "c80_db": lambda band: band.clarity(0.08),
    "d50": Band.definition,
    "ts_s": Band.centre_time,
    "range_db": lambda band: band.decay.range_db,
}
