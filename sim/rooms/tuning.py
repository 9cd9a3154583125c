"""Giving a room the reverberation time that was asked for. Sabine's and Eyring's formulas can miss by a factor of 2."""

import math
from dataclasses import replace

import numpy as np

from ...core import InputError
from ...core.arrays import Real
from .engine import LATENESS, simulate
from .plan import BANDS_HZ, SPEED_OF_SOUND, Plan

_NEAR = 0.1  # how far from the target the absorption may leave the time, as a logarithm
_AIM = 0.002
_TOLERANCE = 0.03
_MID_BANDS_HZ = (500.0, 1000.0)


def simulate_for(plan: Plan, rt60_s: float) -> Real:
    """Responses whose T30, averaged over the 500 Hz and 1 kHz octaves and over all paths, is `rt60_s`.

    All absorption is scaled until the time is within about 10 %. Each new trace of the rays scatters by a few per
    cent, so the rest is a loss in proportion to the length of each path, as in air.
    """
    if plan.rate < 4 * _MID_BANDS_HZ[-1]:
        raise InputError(f"rt60_s needs a rate of 4000 Hz or more, and the device runs at {plan.rate} Hz")
    scale = _eyring_scale(plan, rt60_s)
    attempts = []
    for _ in range(6):
        responses = simulate(_scaled(plan, scale))
        miss = math.log(_t30(responses, plan.rate) / rt60_s)
        attempts.append((miss, responses))
        if abs(miss) < _NEAR:
            break
        scale *= math.exp(np.clip(miss, -0.7, 0.7))
    miss, responses = min(attempts, key=lambda attempt: abs(attempt[0]))
    if abs(miss) < 3 * _NEAR:
        miss, responses = _trim(plan, responses, rt60_s)
    if abs(miss) > _TOLERANCE:
        remedy = "Change the room's size" if plan.ray_tracing else "Switch ray_tracing on, or raise max_order"
        raise InputError(f"rt60_s is {rt60_s:g}, and the nearest reached was {rt60_s * math.exp(miss):.3g} s. {remedy}")
    return responses


def first_guess(plan: Plan, rt60_s: float) -> Plan:
    """The plan whose absorption gives `rt60_s` by Eyring's formula."""
    return _scaled(plan, _eyring_scale(plan, rt60_s))


def _eyring_scale(plan: Plan, rt60_s: float) -> float:
    return float(np.interp(_MID_BANDS_HZ, BANDS_HZ, plan.eyring_s()).mean()) / rt60_s


def _trim(plan: Plan, responses: Real, rt60_s: float) -> tuple[float, Real]:
    distances = np.linalg.norm(np.array(plan.microphones)[:, None] - np.array(plan.sources), axis=-1)
    times_s = (np.arange(responses.shape[-1]) - LATENESS) / plan.rate
    after_direct_s = np.maximum(times_s - distances[..., None] / SPEED_OF_SOUND, 0)
    loss, attempts = 0.0, []  # in units of 60 dB a second
    for step in range(10):
        trimmed = responses * 1000.0 ** (-loss * after_direct_s)
        reached_s = _t30(trimmed, plan.rate)
        attempts.append((math.log(reached_s / rt60_s), trimmed))
        if abs(attempts[-1][0]) < _AIM:
            break
        loss = max(loss + (1 / rt60_s - 1 / reached_s) * 0.8**step, -0.3 / rt60_s)
    return min(attempts, key=lambda attempt: abs(attempt[0]))


def _scaled(plan: Plan, scale: float) -> Plan:
    walls, floor, ceiling = (tuple(1 - (1 - min(value, 0.999)) ** scale for value in row) for row in plan.absorption)
    return replace(plan, absorption=(walls, floor, ceiling))


def _t30(responses: Real, rate: int) -> float:
    """The line through the backward-integrated decay from -5 to -35 dB. There is no noise to handle."""
    from scipy import signal

    times = []
    for centre in _MID_BANDS_HZ:
        octave = signal.butter(6, (centre / math.sqrt(2), centre * math.sqrt(2)), "bandpass", fs=rate, output="sos")
        for response in responses.reshape(-1, responses.shape[-1]):
            if response.any():
                band = signal.sosfilt(octave, np.pad(response, (0, rate // 10)))
                remaining = np.cumsum(band[::-1] ** 2)[::-1]
                used = np.flatnonzero((remaining < remaining[0] * 10**-0.5) & (remaining > remaining[0] * 10**-3.5))
                times.append(-60 / np.polyfit(used / rate, 10 * np.log10(remaining[used]), 1)[0])
    if not times:
        raise InputError("no sound reaches a microphone. Switch ray_tracing on, or raise max_order")
    return float(np.mean(times))
