"""The nonlinear sources of a voice coil whose inductance Le(x) depends on the cone's excursion x.

The coil holds the extra flux (Le(x) - Le) i, whose change opposes the current i that makes it. Above the frequency
Re / (2 pi Le) that feedback is as strong as the relative change of the inductance, however little the cone moves at
that frequency. So for a given motion the current is iterated until it settles.
"""

from collections.abc import Callable

import numpy as np

from ...core.arrays import Complex, Real
from .model import Driver, SmallSignalModel

MAX_ITERATIONS = 500  # each leaves at most 12/13 of the error within `MAX_INDUCTANCE_RATIO`, so this reaches rounding


def inductive_sources(
    driver: Driver,
    linear: SmallSignalModel,
    x: Real,
    free_current: Complex,
    transforms: tuple[Callable[[Complex], Real], Callable[[Real], Complex]],
    tolerance: float,
    flux: Complex | float = 0.0,
) -> tuple[Complex, Complex]:
    """Return the spectra of the extra flux (Le(x) - Le) i and of the reluctance force, for a given motion.

    The current solves i = free_current - Y s flux, for the blocked coil's admittance Y. Each step of the iteration is
    divided by the mean of the least and the largest Le(x) / Le, so that it converges even where Le(x) exceeds 2 Le.

    Parameters
    ----------
    driver, linear
        The driver, and its linear equations at the frequencies of the spectra.
    x : ndarray
        The excursion in metres, with time on the last axis. Each row is a separate problem.
    free_current : ndarray
        The spectrum of the current that would flow with this motion if the inductance were constant.
    transforms : (callable, callable)
        From a spectrum to the times of `x`, and back.
    tolerance : float
        The last step of the current, relative to the current.
    flux : ndarray, optional
        A first guess.

    Returns
    -------
    flux, force : ndarray
        In webers and newtons. They are NaN in a row whose motion leaves the range in which Le(x) is valid.
    """
    to_time, to_spectrum = transforms
    ratio = driver.relative_inductance(x)
    change = driver.inductance * (ratio - 1)
    relaxation = 2 / (ratio.min(axis=-1, keepdims=True, initial=1) + ratio.max(axis=-1, keepdims=True, initial=1))
    current_per_flux = -linear.admittance * linear.s
    spectrum = free_current + current_per_flux * flux
    limit = tolerance * np.linalg.norm(free_current, axis=-1)
    for _ in range(MAX_ITERATIONS):
        current = to_time(spectrum)
        new_flux = to_spectrum(change * current)
        step = free_current + current_per_flux * new_flux - spectrum
        if not np.any(np.linalg.norm(step, axis=-1) > limit):  # NaN counts as settled
            break
        spectrum = spectrum + relaxation * step
    return new_flux, to_spectrum(driver.reluctance_force(x, current))
