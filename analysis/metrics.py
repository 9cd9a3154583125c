"""The metrics, declared before any run. For each of them, lower is better."""

from dataclasses import dataclass

OCTAVES_HZ = {63: 62.5, **{centre: float(centre) for centre in (125, 250, 500, 1000, 2000, 4000, 8000, 16000)}}


@dataclass(frozen=True)
class Metric:
    """What a score means."""

    label: str
    unit: str
    meaning: str
    needs_truth: bool = True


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
}
