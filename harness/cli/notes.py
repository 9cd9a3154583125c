"""What a command can add to a result, from the rig that it opened or the files that it was given."""

from typing import TYPE_CHECKING

from ...analysis.scoring import METRICS
from ..results.schema import Measurement

if TYPE_CHECKING:  # `analyze` needs no simulator
    from ...sim import Rig
    from ..measurement.pipeline import Analysis

_EARLY_SAMPLES = 8  # more than a band's edge or a card's skew can move an arrival


def with_notes(result: Measurement, notes: list[str]) -> Measurement:
    """The result with these after its own."""
    return result.model_copy(update={"notes": (*result.notes, *notes)})


def rig_notes(rig: "Rig", analysis: "Analysis") -> list[str]:
    """The rig's faults that spoil the scores and draw no finding, since no capture shows them."""
    plan, estimate, notes = analysis.plan, analysis.measured.estimate, []
    if estimate.band_hz is None:
        return []
    options, (inputs, reference) = plan.processor.options, plan.inputs.numbers(analysis.capture)
    across = estimate.referenced and any((number - (reference or 1)) % 2 for number in inputs)
    if across and not options.loopback and (skew := skew_of(rig)) != options.skew_samples and skew:
        notes.append(f"{skew_note(skew)} --skew-samples {skew:g} takes it out.")
    ppm, method = analysis.true_drift_ppm or 0, plan.method
    if estimate.drift_ppm is None and abs(ppm) >= METRICS["drift_error_ppm"].floor:
        bare = options.diagnose and method and method.repeats == 1 and not method.markers
        notes.append(
            f"The rig's clock is {abs(ppm):.3g} ppm {'fast' if ppm > 0 else 'slow'}. That was not measured, and counts "
            f"as error.{' --markers measures it.' if bare else ''}"
        )
    return notes


def skew_of(rig: "Rig") -> float:
    """How many samples late its even inputs are."""
    from ...sim import Adc

    return sum(stage.skew_samples for stage in rig.stages if isinstance(stage, Adc))


def skew_note(samples: float) -> str:
    """Why a response against the reference scores badly."""
    return (
        f"The rig's even inputs are {abs(samples):g} samples {'late' if samples > 0 else 'early'}. A reference cannot "
        "cancel that skew, so it counts as an error of delay and phase."
    )


def early_notes(result: Measurement) -> list[str]:
    """A response before its cause. Against a reference that is no surprise."""
    if result.referenced or result.onset_s is None or result.onset_s * result.rate > -_EARLY_SAMPLES:
        return []
    return [
        f"The response comes {-result.onset_s * 1e3:.4g} ms before the stimulus. Either the recording began late, or "
        "the recording and the stimulus are swapped."
    ]
