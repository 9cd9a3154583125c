"""The disc round a complex value that holds the truth in 95 % of cases."""

import numpy as np

from ...core.arrays import Real
from ..tables import Masked, level_db, masked

MISSES = 0.05


def radius(variance: Real, independent: Real | float) -> Real:
    """For circular Gaussian noise whose variance is the mean of K `independent` squared magnitudes.

    |error|^2 / variance then follows F(2, 2K), which exceeds x with the probability (1 + x / K)^-K.
    """
    radii: Real = np.sqrt(variance * independent * (MISSES ** (-1 / independent) - 1))
    return radii


def bounds(magnitudes: Real, radii: Masked) -> tuple[Masked, Masked, Masked]:
    """The disc's lowest and highest level in dB, and its reach to either side in degrees.

    A disc that holds zero has no lowest level, and reaches 180 degrees.
    """
    absent, reach = np.ma.getmaskarray(radii), radii.filled(0)
    degrees = np.where(reach < magnitudes, np.degrees(np.arcsin((reach / magnitudes.clip(1e-300)).clip(0, 1))), 180)
    low, high = (level_db((magnitudes + sign * reach).clip(0) ** 2, absent) for sign in (-1, 1))
    return low, high, masked(degrees, absent)
