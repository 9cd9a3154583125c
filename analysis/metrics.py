"""The metrics, declared before any run. For each of them, lower is better."""

from dataclasses import dataclass
from typing import Literal

Group = Literal["response", "harmonics", "room", "gated", "drift", "repeatability", "agreement"]

_FLOORS = {"dB": 0.02, "°": 0.2, "s": 2e-7, "%": 0.5, "ppm": 0.01}

ORDERS = range(2, 10)
OCTAVES_HZ = {63: 62.5, **{centre: float(centre) for centre in (125, 250, 500, 1000, 2000, 4000, 8000, 16000)}}


@dataclass(frozen=True)
class Metric:
    """What a score means."""

    label: str
    unit: str
    meaning: str
    needs_truth: bool = True
    group: Group = "response"

    @property
    def ratio(self) -> bool:
        """Whether it is an error as a level, of which 20 dB less is a tenth, and not an error of a level."""
        return self.unit == "dB" and not any(word in self.label.lower() for word in ("worst", "c50", "c80"))

    @property
    def floor(self) -> float:
        """The least change that matters."""
        return 0.5 if self.ratio else _FLOORS[self.unit]


METRICS = {
    "complex_error_db": Metric(
        "Complex error", "dB", "The difference from the truth in level and phase: -20 dB is 10 %, and -40 dB is 1 %."
    ),
    "aligned_error_db": Metric("Aligned error", "dB", "The complex error after one delay is fitted. Gain is not."),
    "magnitude_error_db": Metric("Worst magnitude", "dB", "The largest error of level at any frequency in the band."),
    "phase_error_deg": Metric("Worst phase", "°", "The largest error of phase at any frequency in the band."),
    "delay_error_s": Metric("Delay error", "s", "How far the peak lies from the truth's peak in the same band."),
    "tail_rms_db": Metric("Tail RMS", "dB", "The noise after the response has died away, re its peak.", False),
    "tail_peak_db": Metric("Tail peak", "dB", "The largest spike in that tail, re the response's peak.", False),
    **{
        f"tail_{kind.lower()}_{centre}hz_db": Metric(
            f"Tail {kind} {centre} Hz", "dB", f"The tail's {kind} in the {centre} Hz octave, re its own peak.", False
        )
        for kind in ("RMS", "peak")
        for centre in OCTAVES_HZ
    },
    "drift_error_ppm": Metric("Drift error", "ppm", "How far the estimated drift lies from the truth.", group="drift"),
    "repeatability_db": Metric(
        "Repeatability", "dB", "The aligned error between two captures in a row.", False, "repeatability"
    ),
    "agreement_db": Metric(
        "Agreement", "dB", "The aligned error against the scenario's first other method.", False, "agreement"
    ),
    "thd_db": Metric(
        "Highest THD or its floor",
        "dB",
        "In the band. An order that is lost in noise counts at its floor.",
        False,
        "harmonics",
    ),
    "thd_error_db": Metric("Worst THD", "dB", "The largest error of the THD that is reported.", group="harmonics"),
    **{
        f"h{n}_{name}": Metric(f"H{n} {label}", unit, meaning.format(n), group="harmonics")
        for name, label, unit, meaning in (
            ("error_db", "complex error", "dB", "The complex error of order {}. Where it was missed it counts as 0."),
            ("magnitude_error_db", "worst magnitude", "dB", "The largest error of level where order {} is reported."),
            ("phase_error_deg", "worst phase", "°", "The largest error of phase where order {} is reported."),
        )
        for n in ORDERS
    },
    **{
        f"{name.lower()}_error_{key}": Metric(
            f"{name} error", unit, f"The largest error of {name} in any octave within the band.", group="room"
        )
        for names, key, unit in ((("EDT", "T20", "T30"), "percent", "%"), (("C50", "C80"), "db", "dB"))
        for name in names
    },
    "gated_error_db": Metric(
        "Gated error", "dB", "The complex error after the same gate on both, where that is valid.", group="gated"
    ),
}


def names_in(group: Group) -> list[str]:
    """The metrics that are found together."""
    return [name for name, metric in METRICS.items() if metric.group == group]
