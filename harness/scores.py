"""The scores of an analysis, group by group."""

from collections.abc import Collection

from ..analysis import Estimate, Scores, gate, score
from ..analysis.estimate import Band
from ..analysis.metrics import Group
from ..analysis.scoring import heard_response
from ..analysis.scoring_parts import score_harmonics, score_room, unscored
from .plan import Analysis

SCORING_BAND_HZ = (40.0, 16000.0)


def scoring_band(valid_hz: Band | None, rate: int) -> Band:
    """40 Hz to 16 kHz, as far as the response is valid there. If it lies mostly elsewhere, its own band."""
    low, high = valid_hz or (SCORING_BAND_HZ[0], 0.45 * rate)
    inner = max(low, SCORING_BAND_HZ[0]), min(high, SCORING_BAND_HZ[1])
    return inner if inner[1] > 2 * inner[0] else (low, high)


def scores_of(analysis: Analysis, groups: Collection[Group], band_hz: Band, tail_s: Band | None = None) -> Scores:
    """The response's metrics, and those of the other groups that one capture gives."""
    estimate, truth = analysis.measured.estimate, analysis.truth
    scores = score(estimate, truth.estimate.response if truth else None, band_hz=band_hz, tail_s=tail_s)
    if "harmonics" in groups and estimate.harmonics:
        exact = analysis.true_harmonics
        scores |= score_harmonics(estimate.harmonics, exact.values.filled(0) if exact else None, band_hz)
    elif "harmonics" in groups:
        scores |= unscored("harmonics", "no harmonics were measured", has_truth=bool(truth))
    if "room" in groups and truth:
        scores |= score_room(analysis.measured.room("octave"), truth.room("octave"), band_hz)
    elif "room" in groups:
        scores |= unscored("room", "", has_truth=False)
    if "drift" in groups:
        found, exact_ppm = estimate.drift_ppm, analysis.true_drift_ppm
        values = {} if found is None or exact_ppm is None else {"drift_error_ppm": abs(found - exact_ppm)}
        scores |= unscored("drift", "the drift is unknown", has_truth=bool(truth), values=values)
    if "gated" in groups:
        values = _gated_error(analysis, band_hz)
        scores |= unscored("gated", "there is no gated response in the band", has_truth=bool(truth), values=values)
    return scores


def difference(group: Group, one: Estimate, other: Estimate, band_hz: Band) -> Scores:
    """The aligned error between two measurements, since a card's latency may differ from one to the next."""
    first, second = heard_response(one), heard_response(other)
    if not (first and second) or one.silent_channels != other.silent_channels:
        return unscored(group, "no response was found", has_truth=True)
    error_db = score(Estimate(first), second, band_hz=band_hz).values.get("aligned_error_db")
    values = {} if error_db is None else {f"{group}_db": error_db}
    return unscored(group, "no response was found", has_truth=True, values=values)


def _gated_error(analysis: Analysis, band_hz: Band) -> dict[str, float]:
    gated, truth = analysis.measured.gated, analysis.truth
    if gated is None or truth is None or gated.lowest_hz >= band_hz[1] - 1:
        return {}
    before_s = analysis.plan.processor.options.gate_before_s
    exact = gate(truth.estimate.response, gated.gate_s, before_s=before_s, band_hz=truth.estimate.band_hz)
    scores = score(Estimate(gated.response), exact.response, band_hz=(max(band_hz[0], gated.lowest_hz), band_hz[1]))
    return {"gated_error_db": scores.values["complex_error_db"]} if scores.values else {}
