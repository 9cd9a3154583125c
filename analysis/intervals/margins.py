"""What lies before a response's onset and after its tail, where the window that cut it may fade."""

from dataclasses import dataclass

import numpy as np

from ...core.arrays import Real, fades, ramp
from ..estimate import Estimate

_FADE_IN = 7 / 8  # of the lead, in every estimator that fades
_CLEAR = 0.85  # of the lead, which the onset's own rise does not reach


@dataclass(frozen=True)
class Margins:
    """The first `lead` samples hold no answer, and the last `fade_out` are faded. The tail ends at `stop`."""

    lead: int
    stop: int
    fade_in: int
    fade_out: int
    overhang: int  # between the tail and the fade, where a sweep's later frequencies were no longer recorded
    noisy: float  # the summed squares of the window, without that
    begin: int = 0  # a channel that answers late has zeros before its lead

    @classmethod
    def of(cls, estimate: Estimate, samples: Real) -> "Margins":
        """For one channel of an estimate that has a tail. Whether it was faded is read from its ends."""
        assert estimate.tail_s is not None
        response = estimate.response
        peaks = np.abs(response.samples).argmax(axis=-1)
        lead = min(int(at) for number, at in enumerate(peaks, 1) if number not in estimate.silent_channels)
        if estimate.onset_s is not None:
            lead = max(min(lead, round((estimate.onset_s - response.start_s) * response.rate)), 0)
        stop = max(min(round((estimate.tail_s[1] - response.start_s) * response.rate), len(samples)), 0)
        few, steps = max(min(lead, len(samples) - stop) // 16, 2), np.diff(samples) ** 2
        tail = steps[stop - (stop - lead) // 8 : stop]
        begin = min(int(np.argmax(samples != 0)), max(int(np.abs(samples).argmax()) - lead, 0))
        faded = len(tail) > 0 and min(steps[:few].mean(), steps[-few:].mean()) < 0.05 * tail.mean()
        if not faded:
            return cls(lead, stop, 0, 0, 0, len(samples))
        fade_in, fade_out = round(_FADE_IN * lead), min(len(samples) - stop, lead)
        overhang = len(samples) - stop - fade_out
        return cls(lead, stop, fade_in, fade_out, overhang, stop - begin - 5 / 8 * fade_in + 3 / 8 * fade_out, begin)

    def early(self, samples: Real, share: float = _CLEAR) -> tuple[Real, Real]:
        """A first share of the lead under a taper, and the weights that it now bears in all."""
        count = round(share * self.lead)
        taper = fades(count, count // 4, count // 3)
        return samples[self.begin :][:count] * taper, taper * ramp((np.arange(count) + 0.5) / max(self.fade_in, 0.5))
