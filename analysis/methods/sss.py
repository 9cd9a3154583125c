"""The method `sss`."""

import math

from scipy import fft

from ...core import InputError
from ...core.arrays import Complex, Real, ramp
from .sweep import PlainExponential


class SynchronizedSweep(PlainExponential):
    """Novak's synchronized sweep, with his analytic inverse.

    L = round(f1 T / ln(f2 / f1)) / f1 (equation 49), so the duration is only near the one asked for. With f1 L whole,
    Farina's formula is the same as equation 47, and every harmonic is the sweep itself, L ln(n) earlier.
    """

    kind = "sss"
    explanation = (
        "Synchronized sine sweep (Novak): an exponential sweep whose length is adjusted so that its harmonics keep "
        "their true phase. It is undone by a formula, and measures the linear response about as well as ess."
    )

    @property
    def _time_constant_s(self) -> float:
        low, high = self._band_hz
        step_s = math.log(high / low) / low
        if not (cycles := round(self.duration_s / step_s)):
            raise InputError(
                f"duration is {self.duration_s:g} s, and a synchronized sweep from {low:g} Hz lasts a multiple of "
                f"{step_s:.3g} s. Lengthen it, or raise f1"
            )
        return cycles / low

    def _inverse(self, rising: Real, size: int) -> Complex:
        f, (low, high) = fft.rfftfreq(size, 1 / self.rate), self._band_hz
        # Outside the sweep's band the linear response would hold nothing but noise.
        return self._glide(rising).inverse(f) * (ramp(2 * f / low - 1) * ramp(1 - 20 * (f / high - 1)))
