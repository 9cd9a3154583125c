"""The metrics, declared before any run. For each of them, lower is better."""

from dataclasses import KW_ONLY, dataclass
from functools import partial
from typing import Literal

Group = Literal["response", "harmonics", "room", "gated", "drift", "repeatability", "agreement"]

_FLOORS = {"dB": 0.02, "°": 0.2, "s": 2e-7, "%": 0.5, "ppm": 0.01}

ORDERS = range(2, 10)
OCTAVES_HZ = {63: 62.5, **{centre: float(centre) for centre in (125, 250, 500, 1000, 2000, 4000, 8000, 16000)}}


@dataclass(frozen=True)
class Metric:
    """What a score means.

    A `ratio` is an error as a level, of which 20 dB less is a tenth, and not an error of a level. An `extreme` is the
    largest of many values.
    """

    label: str
    unit: str
    meaning: str
    _: KW_ONLY
    needs_truth: bool = True
    group: Group = "response"
    ratio: bool = False
    extreme: bool = False

    @property
    def floor(self) -> float:
        """The least change that matters."""
        return 0.5 if self.ratio else _FLOORS[self.unit]


_ratio = partial(Metric, ratio=True)
_largest = partial(Metric, extreme=True)
_noise = partial(Metric, ratio=True, needs_truth=False)

METRICS = {
    "complex_error_db": _ratio(
        "Complex error", "dB", "The difference from the truth in level and phase: -20 dB is 10 %, and -40 dB is 1 %."
    ),
    "aligned_error_db": _ratio("Aligned error", "dB", "The complex error after one delay is fitted. Gain is not."),
    "magnitude_error_db": _largest("Worst magnitude error", "dB", "The largest at any frequency in the band."),
    "phase_error_deg": _largest("Worst phase error", "°", "The largest at any frequency in the band."),
    "delay_error_s": Metric("Delay error", "s", "How far the peak lies from the truth's peak in the same band."),
    "tail_rms_db": _noise("Tail RMS", "dB", "The noise after the response has died away, re its peak."),
    "tail_peak_db": _noise("Tail peak", "dB", "The largest spike in that tail, re the response's peak.", extreme=True),
    **{
        f"tail_{kind.lower()}_{centre}hz_db": _noise(
            f"Tail {kind} {centre} Hz",
            "dB",
            f"The tail's {kind} in the {centre} Hz octave, re its own peak.",
            extreme=extreme,
        )
        for kind, extreme in (("RMS", False), ("peak", True))
        for centre in OCTAVES_HZ
    },
    "drift_error_ppm": Metric("Drift error", "ppm", "How far the estimated drift lies from the truth.", group="drift"),
    "repeatability_db": _noise(
        "Repeatability", "dB", "The aligned error between two captures in a row.", group="repeatability"
    ),
    "agreement_db": _noise(
        "Agreement", "dB", "The aligned error against the scenario's first other method.", group="agreement"
    ),
    "thd_db": _noise(
        "Highest THD or its floor",
        "dB",
        "In the band. An order that is lost in noise counts at its floor.",
        group="harmonics",
        extreme=True,
    ),
    "thd_error_db": _largest(
        "Worst THD error", "dB", "The largest error of the THD that is reported.", group="harmonics"
    ),
    **{
        f"h{n}_error_db": _ratio(
            f"H{n} complex error",
            "dB",
            f"The complex error of order {n}. Where it was missed it counts as 0.",
            group="harmonics",
        )
        for n in ORDERS
    },
    **{
        f"h{n}_{name}": _largest(
            f"H{n} worst {label} error",
            unit,
            f"The largest error of {what} where order {n} is reported.",
            group="harmonics",
        )
        for name, label, unit, what in (
            ("magnitude_error_db", "magnitude", "dB", "level"),
            ("phase_error_deg", "phase", "°", "phase"),
        )
        for n in ORDERS
    },
    **{
        f"{name.lower()}_error_{key}": _largest(
            f"{name} error", unit, f"The largest error of {name} in any octave within the band.", group="room"
        )
        for names, key, unit in ((("EDT", "T20", "T30"), "percent", "%"), (("C50", "C80"), "db", "dB"))
        for name in names
    },
    "gated_error_db": _ratio(
        "Gated error", "dB", "The complex error after the same gate on both, where that is valid.", group="gated"
    ),
}


def names_in(group: Group) -> list[str]:
    """The metrics that are found together."""
    return [name for name, metric in METRICS.items() if metric.group == group]
