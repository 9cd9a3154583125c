"""The lumped-element model of a moving-coil driver whose force factor and stiffness depend on excursion.

For the voltage u, the coil's current i and the cone's excursion x, with a prime for the derivative in time:

    u = Re i + Le i' + Bl(x) x'
    Bl(x) i = M x'' + R x' + K(x) x

With Bl and K the values at rest, these are the linear (Thiele-Small) equations with two nonlinear sources added:

    a voltage  -(Bl(x) - Bl) x'
    a force     (Bl(x) - Bl) i - (K(x) - K) x

Both solvers use that form: they solve the linear equations exactly, and iterate the sources. The module `motion` does
so in time, and `balance` for a periodic steady state.
"""

import math
from dataclasses import dataclass
from typing import Any

import numpy as np

from ...core import InputError
from ...core.arrays import Complex, Real

DECAY_NEPERS = 25  # 217 dB, after which the free motion is negligible


@dataclass(frozen=True)
class Driver:
    """A driver's parameters, in SI units.

    Attributes
    ----------
    resistance, inductance
        Re and Le of the voice coil.
    force_factor
        Bl at rest, in N/A.
    mass, damping, stiffness
        The moving mass M, the mechanical resistance R, and the stiffness K at rest, with that of any closed box.
    force_factor_change, stiffness_change
        The coefficients of x, x^2, ... in Bl(x) - Bl and in K(x) - K, with x in metres. Neither tuple may be empty.
    """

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
        """The decay rate in nepers a second of the slowest pole, a root of (Le s + Re)(M s^2 + R s + K) + Bl^2 s."""
        uncoupled = np.polymul([self.inductance, self.resistance], [self.mass, self.damping, self.stiffness])
        return float(-np.roots(np.polyadd(uncoupled, [self.force_factor**2, 0])).real.max())

    @property
    def mass_controlled_hz(self) -> float:
        """The frequency above which the mass's reactance exceeds both the stiffness's and the total damping."""
        total_damping = self.damping + self.force_factor**2 / self.resistance
        return max(math.sqrt(self.stiffness / self.mass), total_damping / self.mass) / (2 * math.pi)

    def ringing_samples(self, rate: int) -> int:
        """Return the number of samples in which the cone's free motion decays by `DECAY_NEPERS`."""
        return math.ceil(DECAY_NEPERS / self.decay_per_s * rate)

    def nonlinear_flux(self, x: Real) -> Real:
        """Return the integral of Bl(x) - Bl from 0 to x. The nonlinear voltage is minus its derivative in time."""
        return x * _power_series(tuple(change / n for n, change in enumerate(self.force_factor_change, 2)), x)

    def nonlinear_force(self, x: Real, current: Real) -> Real:
        """Return (Bl(x) - Bl) i - (K(x) - K) x."""
        return _power_series(self.force_factor_change, x) * current - _power_series(self.stiffness_change, x) * x

    def check_excursion(self, x: Real) -> None:
        """Raise InputError if the motion diverges, or goes where Bl(x) or K(x) is no longer positive."""
        if not np.isfinite(x).all():
            raise InputError("the cone's motion runs away. Lower the level, or correct stiffness and force_factor")
        positions = np.linspace(x.min(), x.max(), 65)  # the polynomials are smooth, so a coarse grid will do
        for key, at_rest, change in (
            ("force_factor", self.force_factor, self.force_factor_change),
            ("stiffness", self.stiffness, self.stiffness_change),
        ):
            if (invalid := positions[at_rest + _power_series(change, positions) <= 0]).size:
                raise InputError(
                    f"the cone moves to {min(invalid, key=abs) * 1e3:.3g} mm, where {key} is no longer positive. "
                    "Lower the level or volts"
                )


class SmallSignalModel:
    """A driver's linear equations at some frequencies.

    Attributes
    ----------
    s
        j omega, in radians a second.
    admittance
        Y = 1 / (Re + s Le), of the blocked coil.
    compliance
        C = 1 / (M s^2 + (R + Bl^2 Y) s + K), the excursion for a unit force with the coil shorted.
    force_factor
        Bl at rest.
    """

    def __init__(self, driver: Driver, frequencies_hz: Real) -> None:
        self.s: Any = 2j * np.pi * frequencies_hz
        self.admittance: Complex = np.asarray(1 / (driver.resistance + self.s * driver.inductance))
        impedance = driver.mass * self.s + driver.damping + driver.force_factor**2 * self.admittance
        self.compliance: Complex = 1 / (impedance * self.s + driver.stiffness)
        self.force_factor = driver.force_factor

    def solve(self, voltage: Complex | float, force: Complex | float = 0.0) -> tuple[Complex, Complex]:
        """Return the excursion x = C (Bl Y u + F) and the current i = Y (u - Bl s x), for a voltage and a force."""
        x = self.compliance * (self.force_factor * self.admittance * voltage + force)
        return x, self.admittance * (voltage - self.force_factor * self.s * x)


def _power_series(coefficients: tuple[float, ...], x: Real) -> Real:
    """Return the sum of coefficients[n] x^(n + 1) by Horner's rule, in place since the arrays are long."""
    total = coefficients[-1] * x
    for coefficient in coefficients[-2::-1]:
        total += coefficient
        total *= x
    return total
