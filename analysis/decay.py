"""Whether a response had died away where it had to be cut."""

from collections.abc import Sequence

import numpy as np

from ..core import Finding, Signal
from ..core.arrays import Real, excerpt, power_db
from .arrivals import background
from .assemble import Arrival
from .bands import in_bands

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
