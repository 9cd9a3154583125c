"""The motion in time.

The linear part is exact, by FFT. What the nonlinearity adds feeds back strongly only near the resonance, so it is
integrated there, at a low rate. Two passes then refine it over the whole band: each takes the nonlinear sources from
the motion so far, and solves the linear equations for them exactly. The last is oversampled, so it does not alias.
"""

import math
from collections.abc import Callable, MutableSequence, Sequence
from functools import lru_cache
from typing import Any, cast

import numpy as np
from scipy import fft, linalg

from ...core.arrays import Complex, Real, ramp
from ...core.fourier import fast_length
from ...core.interpolation import REACH, passband_gains
from ...core.limits import check_size
from .model import Driver, Linear

_STEPS_PER_CYCLE = 128  # of the fastest free motion
_OVERSAMPLING = 1.5  # enough for products of two. Near Nyquist the cone barely moves, so higher ones vanish.


def respond(driver: Driver, voltage: Real, rate: int) -> tuple[Real, Complex, Complex]:
    """Frequencies in Hz, and the excursion and current on them: real transforms that are longer than `voltage`."""
    size = fast_length(len(voltage) + driver.ring(rate) + 2 * REACH)
    steps = fast_length(math.ceil(size * _STEPS_PER_CYCLE * driver.fastest_hz / rate))
    passes = max(size, steps), max(fast_length(math.ceil(_OVERSAMPLING * size)), steps)
    check_size("its solver", passes[1], 16)  # about as many arrays as it holds at once
    frequencies_hz, gains = fft.rfftfreq(passes[0], size / (passes[0] * rate)), passband_gains(size)
    linear = driver.linear(frequencies_hz)
    drive = np.zeros(len(frequencies_hz), dtype=np.complex128)
    drive[: len(gains)] = fft.rfft(voltage, size, norm="forward") * gains
    at_rest = np.stack(linear.solve(drive))
    added = _slow_part(driver, linear, at_rest, steps, size / rate / steps)
    for points in passes:
        x, current = (fft.irfft(row, points, norm="forward") for row in at_rest + added)
        driver.check_excursion(x)
        flux, force = (
            fft.rfft(row, norm="forward")[: len(drive)] for row in (driver.flux(x), driver.force(x, current))
        )
        added = np.stack(linear.solve(-linear.s * flux, force))
    total = (at_rest[:, : len(gains)] + added[:, : len(gains)] * gains) * size
    return frequencies_hz[: len(gains)], total[0], total[1]


def _slow_part(driver: Driver, linear: Linear, at_rest: Complex, steps: int, step_s: float) -> Complex:
    """The added excursion and current, up to an eighth of the stepping rate and fading to nothing by a quarter."""
    bins = steps // 4
    fade = ramp(2 - 2 * np.arange(bins) / bins)
    x, current = at_rest[:, :bins] * fade
    state = fft.irfft(np.stack([x, linear.s[:bins] * x, current]), steps, norm="forward")
    changes = (np.array(change[::-1]) for change in (driver.force_factor_change, driver.stiffness_change))
    arguments: list[Any] = [*state, *changes, _weights(driver, step_s).ravel()]
    if (compiled := _compiled()) is None:  # Python's own floats are several times as fast as NumPy's
        arguments = [argument.tolist() for argument in arguments]
    (compiled or _integrate)(*arguments)
    added = np.zeros_like(at_rest)
    added[:, :bins] = fft.rfft(np.array([arguments[0], arguments[2]]), norm="forward")[:, :bins] * fade
    return added


def _weights(driver: Driver, step_s: float) -> Real:
    """One exact step of the linear equations, for sources that follow the cubic through their last four values.

    The rows give x, x' and i. The columns take those three, and then voltage and force for each of the four.
    """
    inductance = max(driver.inductance, 1e-4 * step_s * driver.resistance)  # with none, the current is no state
    system = np.zeros((11, 11))
    system[0, 1] = 1
    system[1, :5] = np.array([-driver.stiffness, -driver.damping, driver.force_factor, 0, 1]) / driver.mass
    system[2, :4] = np.array([0, -driver.force_factor, -driver.resistance, 1]) / inductance
    system *= step_s
    system[3:9, 5:] = np.eye(6)  # the sources' derivatives, with the step as the unit of time
    derivatives = np.linalg.inv(np.vander(-np.arange(4.0), increasing=True)) * np.array([[1], [1], [2], [6]])
    weights: Real = linalg.expm(system)[:3] @ linalg.block_diag(np.eye(3), np.kron(derivatives, np.eye(2)))
    return weights


def _integrate(
    xs: MutableSequence[float],
    vs: Sequence[float],
    currents: MutableSequence[float],
    force_factor_change: Sequence[float],
    stiffness_change: Sequence[float],
    w: Sequence[float],
) -> None:
    """Replace the linear excursion and current by what the nonlinearity adds to them."""
    x = v = i = u1 = f1 = u2 = f2 = u3 = f3 = 0.0
    a0, a1, a2, a3, a4, a5, a6, a7, a8, a9, aa = w[:11]
    b0, b1, b2, b3, b4, b5, b6, b7, b8, b9, ba = w[11:22]
    c0, c1, c2, c3, c4, c5, c6, c7, c8, c9, ca = w[22:]
    for n in range(len(xs)):
        position, bl, k = xs[n] + x, 0.0, 0.0
        for coefficient in force_factor_change:
            bl = (bl + coefficient) * position
        for coefficient in stiffness_change:
            k = (k + coefficient) * position
        u, f = -bl * (vs[n] + v), bl * (currents[n] + i) - k * position
        xs[n], currents[n] = x, i
        x, v, i = (
            a0 * x + a1 * v + a2 * i + a3 * u + a4 * f + a5 * u1 + a6 * f1 + a7 * u2 + a8 * f2 + a9 * u3 + aa * f3,
            b0 * x + b1 * v + b2 * i + b3 * u + b4 * f + b5 * u1 + b6 * f1 + b7 * u2 + b8 * f2 + b9 * u3 + ba * f3,
            c0 * x + c1 * v + c2 * i + c3 * u + c4 * f + c5 * u1 + c6 * f1 + c7 * u2 + c8 * f2 + c9 * u3 + ca * f3,
        )
        u1, f1, u2, f2, u3, f3 = u, f, u1, f1, u2, f2


@lru_cache(maxsize=1)
def _compiled() -> Callable[..., None] | None:
    try:
        import numba
    except ImportError:
        return None
    return cast(Callable[..., None], numba.njit(_integrate))
