"""A measurement, read back from its folder."""

from pathlib import Path

from ..analysis import Estimate
from ..core import InputError
from .folder import IR, load_response
from .results import Measurement, StoredResponse, read_result


def measurement_in(folder: Path) -> Measurement:
    """The result of `measure` or `analyze` that a folder must hold."""
    if not isinstance(result := read_result(folder), Measurement):
        raise InputError(f"{folder} holds a result of the kind {result.kind!r}. Name one of `measure` or `analyze`")
    return result


def stored_estimate(folder: Path, result: Measurement) -> Estimate:
    """Its linear part."""
    response = load_response(folder, StoredResponse(file=IR, start_s=result.ir_start_s))
    facts = {key: getattr(result, key) for key in ("band_hz", "delay_s", "onset_s", "silent_channels", "referenced")}
    return Estimate(response, **facts)
