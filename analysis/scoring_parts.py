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
    """`exact` is the truth at the same orders and frequencies. The band is that of the excitation."""
    inside = (measured.frequencies_hz >= band_hz[0]) & (measured.frequencies_hz <= band_hz[1])
    found, reported = measured.values.filled(0), ~np.ma.getmaskarray(measured.values) & inside
    read = ~np.ma.getmaskarray(measured.floor) & reported[:, :1]
    values = {}
    if read[:, 1:].any():
        power = np.where(reported, np.abs(found), measured.floor.filled(0)) ** 2 * read
        values["thd_db"] = power_db(float(np.max(power[:, 1:].sum(axis=1) / power[:, 0].clip(1e-300))))
    if exact is not None:
        for n in (n for n in ORDERS if n <= found.shape[1] and reported[:, n - 1].any()):
            ours, true, where = found[:, n - 1], exact[:, n - 1], reported[:, n - 1]
            missed, whole = (np.sum(np.abs(part) ** 2 * read[:, n - 1], axis=-1) for part in (ours - true, true))
            values[f"h{n}_error_db"] = power_db(float(np.max((missed / whole.clip(1e-40))[where.any(axis=-1)])))
            values[f"h{n}_magnitude_error_db"] = float(np.abs(magnitude_db(ours) - magnitude_db(true))[where].max())
            values[f"h{n}_phase_error_deg"] = float(np.abs(np.angle(ours * true.conj(), deg=True))[where].max())
        if (where := np.asarray(reported[:, 1:].any(axis=1))).any():
            true = np.linalg.norm(exact[:, 1:] * read[:, 1:], axis=1) / np.abs(exact[:, 0]).clip(1e-300)
            values["thd_error_db"] = float(
                np.abs(magnitude_db(measured.thd.filled(0)) - magnitude_db(true))[where].max()
            )
    return unscored("harmonics", "it stands clear of the noise nowhere", has_truth=exact is not None, values=values)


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
