"""Reading impulse responses from SOFA files (AES69), the exchange format of spatial audio.

A SOFA file is a netCDF file. `Data.IR` has the axes M (measurements), R (receivers), N (samples) and perhaps E
(emitters). `Data.Delay` holds a delay in samples that belongs to each response and is not contained in it. Reading
needs the optional package netCDF4, which comes with sofar.
"""

import math
from pathlib import Path
from typing import Any

import numpy as np

from .arrays import Real
from .errors import InputError
from .limits import MAX_CHANNELS, check_size
from .notes import add_note
from .signal import Signal

SOFA_SIGNATURE = b"\x89HDF"
MISSING_PACKAGE = "SOFA files need the package sofar. Install it with: pip install 'sweeprig[sofa]'"
_WHOLE_SAMPLE = 1e-6  # a delay this near a whole number of samples is one, but for rounding
_RINGING_SAMPLES = 256  # kept on both sides of a response that is delayed by a fraction of a sample


def read_sofa(path: Path, measurement: int | None = None) -> Signal:
    """Read all impulse responses of a SOFA file as channels, measurement by measurement, each with its delay.

    The smallest delay becomes the signal's start time, and the other channels are shifted against it. With
    `measurement`, counted from 1, only that one is read.
    """
    try:
        import netCDF4
    except ImportError as error:
        raise InputError(MISSING_PACKAGE) from error
    content = path.read_bytes()  # netCDF cannot open a path with other than ASCII letters on Windows
    try:
        with netCDF4.Dataset("response.sofa", memory=content) as file:
            responses, delays, rate = _contents(file, measurement)
            if measurement:
                _note_source_position(path, file, measurement)
    except (OSError, RuntimeError) as error:
        raise InputError("not a SOFA file, or a corrupt one. Copy it again") from error
    measurements = len(responses)
    signal = _with_delays(Signal(responses.reshape(delays.size, -1), rate), delays.ravel())
    if measurements > 1:
        add_note(f"{path} holds {measurements} measurements, read in turn as {delays[0].size} channel(s) each.")
    return signal


def _contents(file: Any, measurement: int | None) -> tuple[Real, Real, float]:
    """Return the responses as (M, R, N) or (M, R, E, N), the delay of each in samples, and the sample rate."""
    variables = file.variables
    if "Data.IR" not in variables or "Data.SamplingRate" not in variables:
        kind = getattr(file, "DataType", "unknown")
        raise InputError(f"it holds no impulse responses: its DataType is {kind}, and must be FIR or FIR-E")
    stored = variables["Data.IR"]
    if "N" not in stored.dimensions or stored.ndim < 3 or not stored.size:
        raise InputError(f"Data.IR has the shape {stored.shape}. It needs measurements, receivers and samples")
    time_axis = stored.dimensions.index("N")
    total = stored.shape[0]
    if measurement is not None and not 1 <= measurement <= total:
        raise InputError(f"it has no measurement {measurement}. They count from 1 to {total}")
    count = stored.size // stored.shape[time_axis] // (total if measurement else 1)
    if count > MAX_CHANNELS:
        raise InputError(
            f"it holds {count} responses in {1 if measurement else total} measurement(s), and the limit is "
            f"{MAX_CHANNELS}. Take one out with `sweeprig convert FILE.sofa --measurement N -o ONE.sofa`"
        )
    check_size("the file", stored.shape[time_axis], count)
    responses = np.moveaxis(_values(stored, measurement), time_axis, -1)
    rates = np.unique(_values(variables["Data.SamplingRate"], measurement))
    if len(rates) != 1:
        raise InputError(f"its measurements have {len(rates)} sample rates, and must share one")
    delays = _values(variables["Data.Delay"], measurement) if "Data.Delay" in variables else np.zeros(1)
    try:
        padded = delays.reshape(delays.shape + (1,) * (responses.ndim - 1 - delays.ndim))
        return responses, np.broadcast_to(padded if delays.any() else 0.0, responses.shape[:-1]), float(rates[0])
    except ValueError:
        raise InputError(f"Data.Delay has the shape {delays.shape}, which does not fit {stored.shape}") from None


def _values(variable: Any, measurement: int | None) -> Real:
    """Return a netCDF variable, or one measurement of it, and refuse values that were never written."""
    rows = slice(measurement - 1, measurement) if measurement and variable.dimensions[:1] == ("M",) else slice(None)
    values = np.ma.filled(np.ma.asarray(variable[rows], dtype=np.float64), np.nan)
    if not np.isfinite(values).all():
        raise InputError(f"{variable.name} has values that are missing or not finite")
    return np.asarray(values)


def _note_source_position(path: Path, file: Any, measurement: int) -> None:
    """Say where one measurement's source stands, by which the user can tell that it is the wanted one."""
    if (position := file.variables.get("SourcePosition")) is not None and position.dimensions[:1] == ("M",):
        values = ", ".join(f"{value:g}" for value in np.ma.filled(position[measurement - 1], np.nan).ravel())
        add_note(f"Measurement {measurement} of {path} has its source at {values} ({getattr(position, 'Units', '?')}).")


def _with_delays(signal: Signal, delays: Real) -> Signal:
    """Delay each channel by its number of samples: exactly if they differ by whole ones, and else by a linear phase."""
    shifts = delays - delays.min()
    whole = np.rint(shifts)
    fractions = np.where(np.abs(shifts - whole) > _WHOLE_SAMPLE, shifts - whole, 0)
    margin = _RINGING_SAMPLES if fractions.any() else 0
    check_size("the responses with their delays", signal.length + whole.max() + 2 * margin, signal.channels)
    samples = np.zeros((signal.channels, signal.length + math.ceil(whole.max()) + 2 * margin))
    size = 2 ** math.ceil(math.log2(2 * samples.shape[1]))
    for row, response, shift, fraction in zip(samples, signal.samples, whole.astype(int), fractions, strict=True):
        row[margin + shift :][: signal.length] = response
        if fraction:
            turn = np.exp(-2j * np.pi * np.fft.rfftfreq(size) * fraction)
            row[:] = np.fft.irfft(np.fft.rfft(row, size) * turn, size)[: len(row)]
    return Signal(samples, signal.rate, (delays.min() - margin) / signal.rate)
