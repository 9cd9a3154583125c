"""The one place that calls pyroomacoustics."""

import sys
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

import numpy as np

from ...core.arrays import Real, excerpt
from ...core.errors import unknown
from .plan import BANDS_HZ, SPEED_OF_SOUND, Bands, Plan

LATENESS = 40  # every arrival is late by half of the library's fractional-delay filter
_CONSTANTS = {
    "c": SPEED_OF_SOUND,
    "frac_delay_length": 2 * LATENESS + 1,
    "num_threads": 1,  # the last bits depend on it
    "rir_hpf_enable": False,  # its high-pass is zero-phase, and puts energy before the direct sound
}
_REFLECTIONS = 3e6  # about how many all rays together make in one reverberation time
_lock = threading.Lock()


def library() -> Any:
    """Import pyroomacoustics. It would import sounddevice, which starts PortAudio and fixes the list of devices."""
    blocked = "sounddevice" not in sys.modules
    if blocked:
        sys.modules["sounddevice"] = None  # type: ignore[assignment]
    try:
        import pyroomacoustics
    finally:
        if blocked:
            del sys.modules["sounddevice"]
    return pyroomacoustics


def material(name: str) -> Bands:
    """The absorption in each band of a material from the library's table."""
    table = library().materials_absorption_table
    if name not in table:
        raise unknown("material", name, table)
    return tuple(np.interp(np.log(BANDS_HZ), np.log(table[name]["center_freqs"]), table[name]["coeffs"]).tolist())


def simulate(plan: Plan) -> Real:
    """The responses as (microphones, sources, time), LATENESS samples late and with a gain of 1 at 1 m."""
    pra = library()
    with _own_globals(pra, plan.seed):
        room = _build(pra, plan)
        if plan.ray_tracing:
            size_m, decay_s = plan.volume ** (1 / 3), float(plan.eyring_s().max())
            room.set_ray_tracing(
                n_rays=int(np.clip(_REFLECTIONS * size_m / (1.5 * SPEED_OF_SOUND * decay_s), 5_000, 50_000)),
                receiver_radius=max(0.2, size_m / 20),
                energy_thres=1e-11,
                time_thres=plan.traced_s(),
            )
        for source in plan.sources:
            room.add_source(source)
        room.add_microphone_array(np.array(plan.microphones).T)
        if plan.ray_tracing:
            _trace(room)
        room.compute_rir()
    length = max(len(response) for row in room.rir for response in row)
    return np.array([[excerpt(response, 0, length) for response in row] for row in room.rir])


def _trace(room: Any) -> None:
    """The library spreads a ray over the 4 ms in which it arrives. Over the next 4 ms, none is heard too early."""
    room.ray_tracing()
    room.rt_histograms = [
        [[np.pad(histogram, ((0, 0), (1, 0))) for histogram in source] for source in microphone]
        for microphone in room.rt_histograms
    ]


def _build(pra: Any, plan: Plan) -> Any:
    banded = any(len(row) > 1 for row in plan.absorption)
    walls, floor, ceiling = (
        pra.Material(_per_band(row, plan.rate) if banded else row[0], plan.scattering if plan.ray_tracing else 0.0)
        for row in plan.absorption
    )
    options = {"fs": plan.rate, "max_order": plan.max_order, "air_absorption": plan.air_absorption}
    flat = {"floor": floor, "ceiling": ceiling}
    if plan.shoebox:
        sides = dict.fromkeys(("east", "west", "north", "south"), walls)
        return pra.ShoeBox([*plan.corners[2], plan.height], materials=sides | flat, **options)
    room = pra.Room.from_corners(np.array(plan.corners).T, materials=walls, **options)
    room.extrude(plan.height, materials=flat)
    return room


def _per_band(row: Bands, rate: int) -> dict[str, list[float]]:
    """The library extrapolates beyond the bands that it is given, so it gets every octave that it uses."""
    centres = BANDS_HZ[0] * 2.0 ** np.arange(max(2, int(np.log2(rate / BANDS_HZ[0]))))
    values = np.interp(centres, BANDS_HZ, np.broadcast_to(row, len(BANDS_HZ)))
    return {"coeffs": values.tolist(), "center_freqs": centres.tolist()}


@contextmanager
def _own_globals(pra: Any, seed: int) -> Iterator[None]:
    with _lock:
        saved = {name: pra.constants.get(name) for name in _CONSTANTS}
        try:
            for name, value in _CONSTANTS.items():
                pra.constants.set(name, value)
            pra.random.seed(seed)
            yield
        finally:
            for name, value in saved.items():
                pra.constants.set(name, value)
