"""The steady answer to a periodic voltage, by harmonic balance: the equations hold at every point of one cycle."""

import numpy as np
from scipy import linalg

from ...core import InputError
from ...core.arrays import Complex, Real
from ...core.fourier import fast_length
from ..dsp.tones import CYCLE_VALUES, from_cycle, to_cycle
from .model import Driver

_TOLERANCE = 1e-12  # of the excursion
_NUDGE = 1e-7


def steady_remainder(driver: Driver, voltages: Complex, fundamentals_hz: Real) -> tuple[Complex, Complex]:
    """What the nonlinearity adds to the harmonics of excursion and current. All are (fundamentals, orders from 0)."""
    orders = voltages.shape[-1]
    points = fast_length(max(2 * orders + 2, 96))
    added = np.zeros((2, *voltages.shape), dtype=np.complex128)
    driven = np.flatnonzero(voltages.any(axis=-1))
    for chunk in np.array_split(driven, 1 + 8 * len(driven) * points // CYCLE_VALUES) if len(driven) else ():
        voltage = np.pad(voltages[chunk], ((0, 0), (0, points // 2 - orders)))
        cycles = _Cycles(driver, voltage, np.outer(fundamentals_hz[chunk], np.arange(points // 2)))
        with np.errstate(over="ignore", invalid="ignore"):
            x = cycles.solve()
        driver.check_excursion(x + cycles.linear_x)
        added[:, chunk] = np.stack(cycles.answer(x))[..., :orders]
    return added[0], added[1]


class _Cycles:
    """Independent periodic problems, one a row. The unknown is the added excursion at each point of the cycle."""

    def __init__(self, driver: Driver, voltage: Complex, harmonics_hz: Real) -> None:
        self._driver, self._voltage, self._harmonics_hz = driver, voltage, harmonics_hz
        self._linear, self._points = driver.linear(harmonics_hz), 2 * voltage.shape[-1]
        self.linear_x = to_cycle(self._linear.solve(voltage)[0], self._points)

    def answer(self, added: Real) -> tuple[Complex, Complex]:
        """The added excursion and current that the sources of this motion would give."""
        driver, linear, x, orders = self._driver, self._linear, self.linear_x + added, self._points // 2
        voltage = -linear.s * from_cycle(driver.flux(x), orders)
        induced = driver.force_factor * linear.s * from_cycle(x, orders)
        current = to_cycle(linear.admittance * (self._voltage + voltage - induced), self._points)
        return linear.solve(voltage, from_cycle(driver.force(x, current), orders))

    def solve(self) -> Real:
        """Substitution serves where the cone moves little, and Newton's method the rest."""
        x, rows = np.zeros_like(self.linear_x), np.arange(len(self.linear_x))
        for _ in range(12):
            part = self._rows(rows)
            miss = part._miss(x[rows])
            x[rows] -= miss
            if not (rows := rows[~part._small(miss)]).size:
                return x
        for row in rows.tolist():
            x[row] = self._newton(row)
        return x

    def _rows(self, rows: np.ndarray, share: float = 1.0) -> "_Cycles":
        return _Cycles(self._driver, share * self._voltage[rows], self._harmonics_hz[rows])

    def _miss(self, added: Real) -> Real:
        return added - to_cycle(self.answer(added)[0], self._points)

    def _small(self, miss: Real) -> np.ndarray:
        return np.asarray(np.abs(miss).max(axis=-1) <= _TOLERANCE * np.abs(self.linear_x).max(axis=-1))

    def _newton(self, row: int) -> Real:
        """The drive rises in steps as small as need be, so the answer is the one that a slow fade-in reaches."""
        x, reached, step = np.zeros((1, self._points)), 0.0, 1.0
        while reached < 1:
            share = min(reached + step, 1)
            if (found := self._rows(np.array([row]), share)._converge(x)) is not None:
                x, reached = found, share
            elif (step := step / 2) < 1e-3:
                raise InputError(
                    f"it has no single steady state at {self._harmonics_hz[row, 1]:.4g} Hz and this level: the cone "
                    "jumps or runs away. Lower the level"
                )
        return x.ravel()

    def _converge(self, x: Real) -> Real | None:
        nudge, previous, factors = _NUDGE * np.abs(self.linear_x).max(), np.inf, None
        for _ in range(40):
            miss = self._miss(x)
            if self._small(miss)[0]:
                return x
            if not (size := np.linalg.norm(miss)) < 2 * previous:
                return None
            if factors is None or size > previous / 8:
                factors = linalg.lu_factor(
                    (self._miss(x + nudge * np.eye(self._points)) - miss).T / nudge, check_finite=False
                )
            x, previous = x - linalg.lu_solve(factors, miss[0], check_finite=False), float(size)
        return None
