"""The sum of a vented box's cone and port."""

import numpy as np
import pytest

from helpers import read_frd
from signals import db, device, spectrum_at
from sweeprig import analysis, harness, sim
from sweeprig.core import InputError, Signal

RATE = 2000
DRIVER = {"fs_hz": 38, "qms": 3, "qes": 0.4, "re_ohm": 6, "sd_m2": 0.013, "mms_kg": 0.015, "volts": 1}
BOX = DRIVER | {"box_m3": 0.02, "vent": {"tuning_hz": 40, "ql": 15}}
AREAS = {"cone_area_m2": 0.013, "port_area_m2": 0.013 / 9}
SWEEP = {"rate": RATE, "f1_hz": 8, "f2_hz": 900, "duration_s": 2, "orders": 1, "diagnose": False}
CONE = [sim.Loudspeaker(**BOX, output="cone")]
PORT = [sim.Loudspeaker(**BOX, output="port"), sim.Gain(gain_db=db(3))]  # a third of the radius is thrice as loud


def response(*stages):
    return device(*stages, rate=RATE).truth().small_signal_response()


def worst_error_db(result, name="summed", low_hz=20):
    hz, level_db, _ = read_frd(result.folder / f"{name}.frd")
    hz, level_db = (values[(hz >= low_hz) & (hz < 150)][::8] for values in (hz, level_db))
    return abs(level_db - db(spectrum_at(response(sim.Loudspeaker(**BOX)), hz)[0])).max()


@pytest.mark.parametrize("shift", [-300.25, 0, 700.5])
def test_the_sum_is_weighted_by_radius_on_any_two_time_axes(shift):
    cone, port, hz = response(*CONE), response(*PORT), np.geomspace(15, 800, 20)
    port = Signal(port.samples, RATE, port.start_s + shift / RATE)
    summed = spectrum_at(analysis.sum_cone_and_port(cone, port, **AREAS), hz)
    assert summed == pytest.approx(spectrum_at(cone, hz) + spectrum_at(port, hz) / 3, rel=1e-4)  # the shift's wrap


@pytest.mark.parametrize(
    ("latency_s", "note", "tolerance_db"),
    [(0, "taken to have one latency", 0.05), (0.0173, "aligned by 17.", 0.3), (0.4, "aligned by 399.", 0.3)],
)
def test_two_measurements_add_up_to_the_box_whatever_their_latencies(latency_s, note, tolerance_db):
    """Aligning takes the leak's flow for a delay, and without that flow the sum is 0.1 dB off at 20 Hz."""
    port = harness.measure("ess", sim.Rig([*PORT, sim.Delay(delay_s=latency_s)]), **SWEEP)
    result = harness.measure("ess", sim.Rig(CONE), port=port, **AREAS, **SWEEP)
    assert worst_error_db(result) < tolerance_db
    assert note in (result.folder / "result.json").read_text()
    assert read_frd(result.folder / "summed.frd")[0][-1] == pytest.approx(343 / (2 * np.sqrt(np.pi * 0.013)), abs=1)


def test_the_sum_is_what_is_spliced_in():
    far = sim.Rig([sim.Loudspeaker(**BOX)])
    result = harness.measure(
        "ess", far, gate_s=0.02, near_field=response(*CONE), port=response(*PORT), **AREAS, **SWEEP
    )
    assert worst_error_db(result, "spliced") < 1  # the gate's own error. The cone alone would be over 20 dB low.


@pytest.mark.parametrize(
    ("keys", "reason"),
    [
        ({"port": lambda: response(*PORT, sim.Gain(name="inverter", invert=True))}, "may be inverted"),
        ({"port": lambda: response(*CONE)}, "cannot be aligned"),
        ({"port": lambda: response(*PORT), "f1_hz": 60}, "no tuning"),
        ({"port_channel": 2}, "that response has 1"),
    ],
)
def test_a_sum_that_the_data_cannot_support_is_absent_with_its_reason(keys, reason):
    keys = {key: value() if callable(value) else value for key, value in keys.items()}
    result = harness.measure("ess", sim.Rig(CONE), **AREAS, **SWEEP | keys)
    assert not (result.folder / "summed.frd").exists()
    assert reason in (result.folder / "result.json").read_text()


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"port_channel": 2}, "cone_area_m2 is missing"),
        (AREAS, "goes with a port"),
        (AREAS | {"port_channel": 1}, "holds the cone"),
    ],
)
def test_incomplete_options_are_refused(keys, message):
    with pytest.raises(InputError, match=message):
        harness.measure("ess", "sim:wire", rate=RATE, **keys)
