"""A measurement in words and tables, for the terminal and the report alike."""

import re

from ...analysis.scoring import METRICS, names_in
from ..results.formatting import band_text, hz_text, shown
from ..results.schema import Comparison, Measurement, Room, StimulusFacts

ROOM_COLUMNS = {
    "edt_s": ("EDT (s)", ".2f"),
    "t20_s": ("T20 (s)", ".2f"),
    "t30_s": ("T30 (s)", ".2f"),
    "c50_db": ("C50 (dB)", "z.1f"),
    "c80_db": ("C80 (dB)", "z.1f"),
    "d50": ("D50", ".2f"),
    "ts_s": ("Ts (s)", ".3f"),
    "iacc_early": ("IACC early", ".2f"),
    "iacc_late": ("IACC late", ".2f"),
    "iacc": ("IACC", ".2f"),
    "range_db": ("Range (dB)", ".0f"),
}


def measurement_facts(result: Measurement) -> list[tuple[str, str]]:
    """The figures of a measurement, each with its name."""

    def time(seconds: float | None) -> str:
        return "unknown" if seconds is None else f"{seconds * 1e3:z.4f} ms ({seconds * result.rate:z.2f} samples)"

    facts = [
        ("Method", str(result.method["kind"]) if result.method else "regularised division by the given stimulus"),
        ("Response", f"{result.channels} channel{'s' * (result.channels > 1)} at {result.rate} Hz"),
        ("Stimulus", stimulus_text(result.stimulus)),
        ("Delay to the peak", time(result.delay_s)),
        ("First arrival", time(result.onset_s)),
        ("Valid band", band_text(result.band_hz) if result.band_hz else "none"),
        ("Clock drift", "unknown" if result.drift_ppm is None else f"{result.drift_ppm:+z.2f} ppm"),
    ]
    if result.referenced:
        facts.append(
            ("Relative to", "the stored loopback" if "loopback" in result.analysis else "the reference channel")
        )
    if result.gate:
        facts.append(("Gate", f"{result.gate.gate_s * 1e3:.3g} ms, valid from {hz_text(result.gate.lowest_hz)}"))
    if result.kernels:
        limits = f"{band_text(result.kernels.band_hz)}, peaks up to {result.kernels.level_db:.1f} dBFS"
        facts.append(("Kernels hold from", limits))
    if result.scores:
        facts.append(("Scored against", f"{result.scores.meaning}, {band_text(result.scores.band_hz)}"))
        facts += score_facts(result.scores.values, result.scores.absent)
    return facts


def comparison_facts(result: Comparison) -> list[tuple[str, str]]:
    """How B differs from A."""
    smoothed = f", smoothed over 1/{result.smoothing:g} octave" if result.smoothing else ""
    return [
        *zip("AB", result.sources, strict=True),
        ("Channel", str(result.channel)),
        ("Band", band_text(result.band_hz) + smoothed),
        ("Largest difference", f"{result.largest_db:+z.2f} dB at {hz_text(result.largest_at_hz)}"),
        ("Mean difference", f"{result.mean_db:+z.2f} dB"),
        ("RMS difference", f"{result.rms_db:.2f} dB"),
    ]


def stimulus_text(facts: StimulusFacts) -> str:
    """Its length and levels."""
    levels = f"peak {facts.peak_db:z.1f}, true peak {facts.true_peak_db:z.1f}, RMS {facts.rms_db:z.1f} dBFS"
    return f"{facts.duration_s:.2f} s, {levels}"


def score_facts(values: dict[str, float], absent: dict[str, str]) -> list[tuple[str, str]]:
    """The wideband scores, each with its name."""
    always = [name for name in names_in("response") if "hz_" not in name]
    wideband = always + [name for name in values if name not in names_in("response") and not re.match(r"h\d", name)]
    return [
        (METRICS[n].label, shown(METRICS[n].unit, values[n]) if n in values else absent.get(n, "absent"))
        for n in wideband
    ]


def room_cells(result: Room, channel: int) -> tuple[list[str], list[list[str]]]:
    """The header and the rows of one channel's parameters. The channel is an index."""
    names = [name for name in ROOM_COLUMNS if name in result.values]
    rows = [
        [
            f"{hz:g}",
            *(
                "-" if (value := result.values[name][channel][band]) is None else format(value, ROOM_COLUMNS[name][1])
                for name in names
            ),
        ]
        for band, hz in enumerate(result.bands_hz)
    ]
    return ["Band (Hz)", *(ROOM_COLUMNS[name][0] for name in names)], rows


def room_reasons(result: Room, channel: int) -> list[str]:
    """Why values are absent, with the bands that share a reason named together."""
    bands: dict[str, list[str]] = {}
    for hz, reason in zip(result.bands_hz, result.reasons[channel], strict=True):
        bands.setdefault(reason, []).append(f"{hz:g}")
    return [f"{', '.join(them)} Hz: {reason}." for reason, them in bands.items() if reason]
