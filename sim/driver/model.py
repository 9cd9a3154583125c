"""The equations of a moving coil, for the excursion x, the current i and the voltage u.

    u = Re i + Le i' + Bl(x) x'
    Bl(x) i = M x'' + R x' + K(x) x

They are the linear ones with two more sources: a voltage -(Bl(x) - Bl) x', and a force (Bl(x) - Bl) i - (K(x) - K) x.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import InputError
from ...core.arrays import Complex, Real

_DECAY_NEPERS = 25


@dataclass(frozen=True)
class Driver:
    """The parameters in SI units. The changes of Bl and K are polynomials in x, from x^1 up."""

    resistance: float
    inductance: float
    force_factor: float
    mass: float
    damping: float
    stiffness: float
    force_factor_change: tuple[float, ...]
    stiffness_change: tuple[float, ...]

    @property
    def decay_per_s(self) -> float:
        """The rate at which the slowest free motion dies."""
        electrical = np.polymul([self.inductance, self.resistance], [self.mass, self.damping, self.stiffness])
        return float(-np.roots(np.polyadd(electrical, [self.force_factor**2, 0])).real.max())

    @property
    def fastest_hz(self) -> float:
        """Above this the mass alone controls the cone."""
        damping = self.damping + self.force_factor**2 / self.resistance
        return max(math.sqrt(self.stiffness / self.mass), damping / self.mass) / (2 * math.pi)

    def ring(self, rate: int) -> int:
        """How many samples its answer lasts."""
        return math.ceil(_DECAY_NEPERS / self.decay_per_s * rate)

    def linear(self, frequencies_hz: Real) -> "Linear":
        """The linear equations at these frequencies."""
        s: Any = 2j * np.pi * frequencies_hz
        admittance = 1 / (self.resistance + s * self.inductance)
        moving = (self.mass * s + self.damping + self.force_factor**2 * admittance) * s + self.stiffness
        return Linear(s, admittance, 1 / moving, self.force_factor)

    def flux(self, x: Real) -> Real:
        """The integral of Bl(x) - Bl over x. The added voltage is minus its derivative in time."""
        return x * series(tuple(change / n for n, change in enumerate(self.force_factor_change, 2)), x)

    def force(self, x: Real, current: Real) -> Real:
        """The added force."""
        return series(self.force_factor_change, x) * current - series(self.stiffness_change, x) * x

    def check_excursion(self, x: Real) -> None:
        """Refuse a motion that leaves the range in which the polynomials can describe a loudspeaker."""
        if not np.isfinite(x).all():
            raise InputError("the cone's motion runs away. Lower the level, or correct stiffness and force_factor")
        reached = np.linspace(x.min(), x.max(), 65)
        for key, rest, change in (
            ("force_factor", self.force_factor, self.force_factor_change),
            ("stiffness", self.stiffness, self.stiffness_change),
        ):
            if (gone := reached[rest + series(change, reached) <= 0]).size:
                raise InputError(
                    f"the cone moves to {gone[np.abs(gone).argmin()] * 1e3:.3g} mm, where {key} is no longer positive. "
                    "Lower the level or volts"
                )


@dataclass(frozen=True)
class Linear:
    """The linear equations in frequency."""

    s: Complex
    admittance: Complex  # of the blocked coil
    compliance: Complex  # of the cone, with the coil shorted
    force_factor: float

    def solve(self, voltage: Complex | float, force: Complex | float = 0.0) -> tuple[Complex, Complex]:
        """The excursion and the current."""
        x = self.compliance * (self.force_factor * self.admittance * voltage + force)
        return x, self.admittance * (voltage - self.force_factor * self.s * x)


def series(coefficients: tuple[float, ...], x: Real) -> Real:
    """The sum of coefficients[n] x^(n + 1)."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        total += coefficient
        total *= x
    return total
