"""Scores of what is derived from a response: its harmonics and its room parameters."""

import math

import numpy as np

from ..core.arrays import Complex, magnitude_db, power_db
from .estimate import Band
from .metrics import METRICS, ORDERS, Group, names_in
from .room import RoomParameters
from .scoring import NO_TRUTH, Scores
from .tables import Harmonics


def unscored(group: Group, reason: str, *, has_truth: bool, values: dict[str, float] | None = None) -> Scores:
    """These values, and the reason for every other metric of their group."""
    missing = [name for name in names_in(group) if name not in (values or {})]
    return Scores(values or {}, {n: reason if has_truth or not METRICS[n].needs_truth else NO_TRUTH for n in missing})


def score_harmonics(measured: Harmonics, exact: Complex | None, band_hz: Band) -> Scores:
    """`exact` is the truth at the same orders and frequencies. The band is that of the excitation.

    A true harmonic that lies under the floor counts at the floor, and has no phase: it may be zero.
    """
    inside = (measured.frequencies_hz >= band_hz[0]) & (measured.frequencies_hz <= band_hz[1])
    found, reported = measured.values.filled(0), ~np.ma.getmaskarray(measured.values) & inside
    read = ~np.ma.getmaskarray(measured.floor) & reported[:, :1]
    values, phantoms = {}, {}
    if read[:, 1:].any():
        power = np.where(reported, np.abs(found), measured.floor.filled(0)) ** 2 * read
        values["thd_db"] = power_db(float(np.max(power[:, 1:].sum(axis=1) / power[:, 0].clip(1e-300))))
    if exact is not None:
        floor = measured.floor.filled(0)
        for n in (n for n in ORDERS if n <= found.shape[1] and reported[:, n - 1].any()):
            ours, true, least, where = found[:, n - 1], exact[:, n - 1], floor[:, n - 1], reported[:, n - 1]
            size = np.maximum(np.abs(true), least * where)
            missed, whole = (np.sum(np.abs(part) ** 2 * read[:, n - 1], axis=-1) for part in (ours - true, size))
            values[f"h{n}_error_db"] = power_db(float(np.max((missed / whole.clip(1e-40))[where.any(axis=-1)])))
            values[f"h{n}_magnitude_error_db"] = float(np.abs(magnitude_db(ours) - magnitude_db(size))[where].max())
            if (real := where & (np.abs(true) >= least)).any():
                values[f"h{n}_phase_error_deg"] = float(np.abs(np.angle(ours * true.conj(), deg=True))[real].max())
            else:
                phantoms[f"h{n}_phase_error_deg"] = "the true order lies under the floor wherever it is reported"
        thd = measured.thd
        if (where := ~np.ma.getmaskarray(thd) & inside).any():
            sizes = np.maximum(np.abs(exact), floor * reported)
            true = np.linalg.norm(sizes[:, 1:] * read[:, 1:], axis=1) / sizes[:, 0].clip(1e-300)
            values["thd_error_db"] = float(np.abs(magnitude_db(thd.filled(0)) - magnitude_db(true))[where].max())
    scores = unscored("harmonics", "it stands clear of the noise nowhere", has_truth=exact is not None, values=values)
    return scores | Scores(absent=phantoms)


def score_room(measured: RoomParameters, exact: RoomParameters, band_hz: Band) -> Scores:
    """Octaves for which the truth has no value are left out. One that only the measurement lacks leaves no score."""
    centres_hz, scores = np.array(exact.bands_hz), Scores()
    inside = (centres_hz / math.sqrt(2) >= 0.98 * band_hz[0]) & (centres_hz * math.sqrt(2) <= 1.02 * band_hz[1])
    for metric in names_in("room"):
        relative = METRICS[metric].unit == "%"
        name = metric.partition("_")[0] + ("_s" if relative else "_db")
        ours, true = measured.values[name], exact.values[name]
        wanted = ~np.ma.getmaskarray(true) & inside
        if not wanted.any():
            scores.absent[metric] = "the truth has none in the band"
        elif len(lost := np.argwhere(wanted & np.ma.getmaskarray(ours))):
            channel, band = lost[0]
            scores.absent[metric] = f"at {centres_hz[band]:g} Hz {measured.reasons[name, channel, band]}"
        else:
            errors = np.abs(ours.data[wanted] - true.data[wanted]) * (100 / true.data[wanted] if relative else 1)
            scores.values[metric] = float(errors.max())
    return scores
