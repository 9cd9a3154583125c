"""A loudspeaker driver's motion under any voltage, solved in time.

Stepping the equations of `model` accurately over the whole audio band would be slow, and the products in the nonlinear
sources would alias. So the solution has three parts:

1. The linear response is exact, by FFT.
2. What the nonlinearity adds feeds back strongly only near the resonance. It is integrated there, at a low rate.
3. Two passes refine it over the whole band. Each takes the nonlinear sources from the motion so far, and solves the
   linear equations for them by FFT. The second is oversampled, so that it does not alias.

An inductance that varies with position acts up to the highest frequencies, and on the motion only weakly. So its
sources are added to the drive, and the three parts are repeated until those sources settle.

Inside this module a `motion` is the spectra of the excursion and of the current, stacked.
"""

import math
from collections.abc import Callable, MutableSequence, Sequence
from functools import lru_cache, partial
from typing import Any, cast

import numpy as np
from scipy import fft, linalg

from ...core import InputError
from ...core.arrays import Complex, Real, ramp
from ...core.fourier import fast_length
from ...core.interpolation import SINC_HALF_LENGTH, passband_gains
from ...core.limits import check_size
from ...core.memo import remembered
from ...core.memory import check_memory
from .inductance import inductive_sources
from .model import Driver, SmallSignalModel

STEPS_PER_CYCLE = 128  # of the driver's mass_controlled_hz, so that the integration is valid for four octaves above it
OVERSAMPLING = 1.5  # enough for products of two signals. Near Nyquist the cone barely moves, so higher ones vanish.
_SOLVER_BYTES = 112  # of memory at least for each point of the second pass: fourteen arrays
MIN_COIL_TIME_CONSTANT = 1e-4  # Le / Re in steps: negligible, but it keeps the current a state where Le is 0
INDUCTANCE_TOLERANCE = (
    1e-6  # the last change of the motion under Le(x): -120 dB, which is below the integration's error
)
MAX_REPETITIONS = 40  # under Le(x): enough to reach that even if each takes off only a third of the error


@remembered
def simulate_motion(driver: Driver, voltage: Real, rate: int) -> tuple[Real, Complex, Complex]:
    """Return the spectra of a driver's excursion and current.

    Parameters
    ----------
    driver : Driver
        The driver, at rest before the voltage begins.
    voltage : ndarray
        One channel, in volts.
    rate : int
        The sample rate in Hz.

    Returns
    -------
    frequencies_hz, excursion, current : ndarray
        The bins of a real transform that is longer than `voltage` by the driver's ringing, and the two spectra on them.
        ``irfft`` gives metres and amperes.

    Raises
    ------
    InputError
        If the signal is too long for memory, or the cone leaves the range in which its polynomials are valid.
    """
    size = fast_length(len(voltage) + driver.ringing_samples(rate) + 2 * SINC_HALF_LENGTH)
    steps = fast_length(math.ceil(size * STEPS_PER_CYCLE * driver.mass_controlled_hz / rate))
    first_pass_size = max(size, steps)
    second_pass_size = max(fast_length(math.ceil(OVERSAMPLING * size)), steps)
    check_size("its solver", second_pass_size, 16)  # about as many arrays as are in use at once
    check_memory("the loudspeaker's solver", second_pass_size * _SOLVER_BYTES)
    frequencies_hz = fft.rfftfreq(first_pass_size, size / (first_pass_size * rate))
    passband = passband_gains(size)
    linear = SmallSignalModel(driver, frequencies_hz)
    drive = np.zeros(len(frequencies_hz), dtype=np.complex128)
    drive[: len(passband)] = fft.rfft(voltage, size, norm="forward") * passband
    linear_motion = np.stack(linear.solve(drive))

    def distortion_of(motion: Complex) -> Complex:
        added = _low_frequency_distortion(driver, linear, motion, steps, size / rate / steps)
        for points in (first_pass_size, second_pass_size):
            added = _source_response(driver, linear, motion + added, points)
        return added

    distortion = distortion_of(linear_motion)
    if driver.inductance_change and drive.any():
        distortion = _with_inductance(driver, linear, linear_motion, distortion, distortion_of, second_pass_size)
    excursion, current = (linear_motion[:, : len(passband)] + distortion[:, : len(passband)] * passband) * size
    return frequencies_hz[: len(passband)], excursion, current


def _with_inductance(
    driver: Driver,
    linear: SmallSignalModel,
    linear_motion: Complex,
    distortion: Complex,
    distortion_of: Callable[[Complex], Complex],
    points: int,
) -> Complex:
    """Return all that is added to the linear motion, given the `distortion` for a constant inductance.

    `distortion_of` returns what Bl(x) and K(x) add to any linear motion. The sources are evaluated at `points` times.
    """
    to_time = partial(fft.irfft, n=points, norm="forward")
    transforms = (to_time, lambda samples: fft.rfft(samples, norm="forward")[: len(linear.s)])
    limits = INDUCTANCE_TOLERANCE * np.linalg.norm(linear_motion, axis=-1)
    flux: Complex = np.zeros_like(linear_motion[0])
    for _ in range(MAX_REPETITIONS):
        excursion, current = linear_motion + distortion
        x = to_time(excursion)
        driver.check_excursion(x)
        free_current = current + linear.admittance * linear.s * flux
        flux, force = inductive_sources(driver, linear, x, free_current, transforms, INDUCTANCE_TOLERANCE / 10, flux)
        previous = distortion
        distortion = np.stack(linear.solve(-linear.s * flux, force))
        distortion += distortion_of(linear_motion + distortion)
        if np.all(np.linalg.norm(distortion - previous, axis=-1) <= limits):
            return distortion
    raise InputError("the cone's motion does not settle with this inductance. Lower the level, or correct inductance")


def _source_response(driver: Driver, linear: SmallSignalModel, motion: Complex, points: int) -> Complex:
    """Return the motion caused by the nonlinear sources of `motion`, which are evaluated at `points` times."""
    x, current = (fft.irfft(spectrum, points, norm="forward") for spectrum in motion)
    driver.check_excursion(x)
    flux = fft.rfft(driver.nonlinear_flux(x), norm="forward")[: len(linear.s)]
    force = fft.rfft(driver.nonlinear_force(x, current), norm="forward")[: len(linear.s)]
    return np.stack(linear.solve(-linear.s * flux, force))


def _low_frequency_distortion(
    driver: Driver, linear: SmallSignalModel, linear_motion: Complex, steps: int, step_s: float
) -> Complex:
    """Integrate what the nonlinearity adds to the motion, in `steps` steps of `step_s`.

    The result is complete up to an eighth of the stepping rate, and fades to nothing by a quarter.
    """
    bins = steps // 4
    fade = ramp(2 - 2 * np.arange(bins) / bins)
    x, current = linear_motion[:, :bins] * fade
    states = fft.irfft(np.stack([x, current, linear.s[:bins] * x]), steps, norm="forward")
    polynomials = (np.array(change[::-1]) for change in (driver.force_factor_change, driver.stiffness_change))
    matrix = _step_matrix(driver, step_s)
    box_terms = np.concatenate([matrix[:3, 11:].ravel(), matrix[3:].ravel()])
    arguments: list[Any] = [*states, *polynomials, matrix[:3, :11].ravel(), box_terms]
    if (compiled := _compiled_integrator()) is None:  # Python's floats are several times as fast as NumPy's scalars
        arguments = [argument.tolist() for argument in arguments]
    (compiled or _integrate)(*arguments)
    distortion = np.zeros_like(linear_motion)
    distortion[:, :bins] = fft.rfft(np.array(arguments[:2]), norm="forward")[:, :bins] * fade
    return distortion


def _step_matrix(driver: Driver, step_s: float) -> Real:
    """Return the 3 by 11 matrix that advances the state (x, x', i) by one step.

    This is an exponential Adams-Bashforth method of order 4. The linear equations are solved exactly by a matrix
    exponential, for sources that follow the cubic through their last four values. The columns take the state, and then
    the voltage and the force now and one, two and three steps ago. A vented box adds its y and q as two more rows, and
    two more columns at the end.
    """
    inductance = max(driver.inductance, MIN_COIL_TIME_CONSTANT * step_s * driver.resistance)
    box = driver.vented_box
    size = 13 if box else 11
    system = np.zeros((size, size))
    system[0, 1] = 1
    system[1, :5] = np.array([-driver.stiffness, -driver.damping, driver.force_factor, 0, 1]) / driver.mass
    system[2, :4] = np.array([0, -driver.force_factor, -driver.resistance, 1]) / inductance
    if box:  # each of x', y and q changes in proportion to x + y
        system[np.ix_([1, 11, 12], [0, 11])] -= [[box.stiffness / driver.mass], [box.omega / box.ql], [box.omega**2]]
        system[11, 12] = 1
    system *= step_s
    system[3:9, 5:11] = np.eye(6)  # the sources' derivatives, with the step as the unit of time
    to_derivatives = np.linalg.inv(np.vander(-np.arange(4.0), increasing=True)) * np.array([[1], [1], [2], [6]])
    from_history = linalg.block_diag(np.eye(3), np.kron(to_derivatives, np.eye(2)), np.eye(size - 11))
    return np.asarray(linalg.expm(system)[[0, 1, 2, *range(11, size)]] @ from_history)


def _integrate(
    excursions: MutableSequence[float],
    currents: MutableSequence[float],
    velocities: Sequence[float],
    force_factor_change: Sequence[float],
    stiffness_change: Sequence[float],
    step_matrix: Sequence[float],
    box_terms: Sequence[float],
) -> None:
    """Overwrite the linear excursions and currents with what the nonlinearity adds to them.

    x, v and i are the added excursion, velocity and current. u and f are the nonlinear voltage and force, and u1 to f3
    their values one to three steps ago. The polynomials come highest power first, and `step_matrix` row by row.
    `box_terms` is empty, or holds the columns and then the rows that a vented box's y and q add to that matrix.

    The matrix product is written out in scalars, and the sources' history shifts in one assignment, because this loop
    must be fast in plain Python as well as under numba.
    """
    x = v = i = y = q = u1 = f1 = u2 = f2 = u3 = f3 = 0.0
    a0, a1, a2, a3, a4, a5, a6, a7, a8, a9, aa = step_matrix[:11]
    b0, b1, b2, b3, b4, b5, b6, b7, b8, b9, ba = step_matrix[11:22]
    c0, c1, c2, c3, c4, c5, c6, c7, c8, c9, ca = step_matrix[22:]
    vented = len(box_terms) > 0
    if vented:
        ay, aq, by, bq, cy, cq = box_terms[:6]
        d0, d1, d2, d3, d4, d5, d6, d7, d8, d9, da, dy, dq = box_terms[6:19]
        e0, e1, e2, e3, e4, e5, e6, e7, e8, e9, ea, ey, eq = box_terms[19:]
    for n in range(len(excursions)):
        position = excursions[n] + x
        bl_change = 0.0
        for coefficient in force_factor_change:
            bl_change = (bl_change + coefficient) * position
        k_change = 0.0
        for coefficient in stiffness_change:
            k_change = (k_change + coefficient) * position
        u = -bl_change * (velocities[n] + v)
        f = bl_change * (currents[n] + i) - k_change * position
        excursions[n] = x
        currents[n] = i
        new_x = a0 * x + a1 * v + a2 * i + a3 * u + a4 * f + a5 * u1 + a6 * f1 + a7 * u2 + a8 * f2 + a9 * u3 + aa * f3
        new_v = b0 * x + b1 * v + b2 * i + b3 * u + b4 * f + b5 * u1 + b6 * f1 + b7 * u2 + b8 * f2 + b9 * u3 + ba * f3
        new_i = c0 * x + c1 * v + c2 * i + c3 * u + c4 * f + c5 * u1 + c6 * f1 + c7 * u2 + c8 * f2 + c9 * u3 + ca * f3
        if vented:
            new_x += ay * y + aq * q
            new_v += by * y + bq * q
            new_i += cy * y + cq * q
            new_y = d0 * x + d1 * v + d2 * i + dy * y + dq * q
            q = e0 * x + e1 * v + e2 * i + ey * y + eq * q
            y = new_y + d3 * u + d4 * f + d5 * u1 + d6 * f1 + d7 * u2 + d8 * f2 + d9 * u3 + da * f3
            q += e3 * u + e4 * f + e5 * u1 + e6 * f1 + e7 * u2 + e8 * f2 + e9 * u3 + ea * f3
        x = new_x
        v = new_v
        i = new_i
        u1, f1, u2, f2, u3, f3 = u, f, u1, f1, u2, f2


@lru_cache(maxsize=1)
def _compiled_integrator() -> Callable[..., None] | None:
    """Return `_integrate` compiled by numba, or None if that optional package is not installed."""
    try:
        import numba
    except ImportError:
        return None
    return cast(Callable[..., None], numba.njit(_integrate))
