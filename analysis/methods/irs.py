"""The method `irs`."""

from dataclasses import replace

from ...core.arrays import Real
from ..periodic import Cycles
from .mls import Mls


class InverseRepeatedSequence(Mls):
    """The inverse repeated sequence: an MLS with every other sample inverted.

    Its length is odd, so it comes again inverted, and the difference of two periods holds no even order. Each repeat
    is such a pair.
    """

    kind = "irs"
    explanation = (
        "Inverse repeated sequence: an MLS that is played in both polarities by turns. That takes twice the time, and "
        "cancels the spikes of even-order distortion. Those of odd orders remain."
    )

    @property
    def _periods(self) -> int:
        return 2 * self.repeats

    def _cycles(self, sequence: Real) -> Cycles:
        return replace(super()._cycles(sequence), alternating=True)
