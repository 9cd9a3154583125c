"""Rigs as a whole: stages in combination, rig files, channel routing and replay."""

import tomllib

import numpy as np
import pytest
import soundfile
from hypothesis import given, settings
from hypothesis import strategies as st

from signals import RATE, device, error_db, lines, play, spectrum_at, times, tone
from sweeprig import sim
from sweeprig.core import InputError, Signal
from sweeprig.core.builtin import built_in
from sweeprig.sim.rig import rig_from_table, rig_to_table
from sweeprig.sim.stages import KINDS

T = times(1)
STEADY = [
    sim.Gain(gain_db=-2),
    sim.Delay(delay_samples=20.3),
    sim.Filter(type="lowpass", frequency_hz=4000),
    sim.Polynomial(coefficients=[1, 0.1, -0.1]),
    sim.Hammerstein(branch=[{"power": 1}, {"power": 2, "coefficient": 0.1, "filter": {"b": [1, -0.5]}}]),
    sim.Volterra(rate=RATE, h1=[0.9, 0.1], h2=[[0, 0.1], [0.05, 0]]),
    sim.Clip(level_db=0, shape="soft", oversampling=4),
    sim.DcOffset(offset=0.05),
    sim.Dac(hold=True, highpass_hz=100, latency_s=0.001, latency_spread_s=0.001),
    sim.Adc(passband=0.4, invert=True),
    sim.Loudspeaker(fs_hz=400, qms=2, qes=1, re_ohm=6, sd_m2=1e-3, mms_kg=1e-3, volts=1.5, stiffness=[1, 5]),
]


@settings(max_examples=15)
@given(st.permutations(STEADY), st.integers(2, 5), st.sampled_from([200, 1000, 3000]))
def test_stages_in_any_order_do_what_their_truth_says(stages, count, hz):
    opened = device(*stages[:count])
    out = opened.play_record(Signal(tone(T, hz, 0.5), RATE)).recording.samples[0]
    truth = opened.truth()
    # One runs in time and the other in frequency. The loudspeaker's solver is the least exact part.
    assert (
        error_db(lines(out)(hz * np.arange(1, 6)), 0.5 * truth.harmonics(hz, 20 * np.log10(0.5), orders=5).ravel())
        < -100
    )
    assert error_db(lines(out)(hz), 0.5 * spectrum_at(truth.tone_response(20 * np.log10(0.5)), [hz])) < -100


def test_another_stage_changes_no_noise():
    noises = sim.Noise(spectrum="pink", level_db=-20), sim.Clicks(per_second=5, peak_db=-6), sim.Quantiser(bits=8)
    alone = play(0 * T, *noises, tail_s=0)
    assert play(
        0 * T, sim.Delay(delay_samples=0.5), sim.Polynomial(coefficients=[1, 1]), *noises, tail_s=0
    ) == pytest.approx(alone)
    assert abs(np.corrcoef(np.diff(alone), np.diff(play(0 * T, *noises, seed=1, tail_s=0)))[0, 1]) < 0.05


@pytest.mark.parametrize("name", built_in("rig"))
def test_a_built_in_rig_runs_differs_between_captures_and_replays_after_a_reset(name):
    opened = sim.VirtualDevice(name, rate=44100, tail_s=1.5)
    x = Signal(tone(times(1, 44100), 1000, 0.25), 44100)
    first, second = (opened.play_record(x).recording.samples for _ in range(2))
    assert 0.001 < abs(first).max() < 0.9
    assert np.array_equal(first, second) == (name == "wire")
    opened.reset()
    assert np.array_equal(opened.play_record(x).recording.samples, first)


@pytest.mark.parametrize("name", built_in("rig"))
def test_a_stored_rig_opens_as_itself(name, tmp_path):
    rig = sim.load_rig(name)
    table = rig_to_table(rig)
    assert table.pop("format") == tomllib.loads(built_in("rig")[name].read_text())["format"]
    assert rig_from_table(table, tmp_path) == rig


def test_every_kind_is_exported():
    assert {stage.__name__ for stage in KINDS.values()} <= set(sim.__all__)


def test_files_are_found_beside_the_rig(tmp_path):
    soundfile.write(tmp_path / "half.wav", [0.5], RATE)
    (tmp_path / "rig.toml").write_text('format = 1\n[[stage]]\nkind = "Impulse_Response"\nfile = "half.wav"')
    assert sim.VirtualDevice(tmp_path / "rig.toml", rate=RATE).play_record(Signal([1], RATE)).recording.samples == 0.5


ROOM = 'kind = "room"\nname = "hall"\nsize_m = [5, 4, 3]\nsources_m = [1, 1, 1]\nrt60_s = 1\n'


@pytest.mark.parametrize(
    ("stage", "message"),
    [
        (ROOM + "microphones_m = [6, 1, 1]", r"stage 1 \(hall\): microphones_m: .* is outside"),
        (ROOM + "microphones_m = [2, 2, 2]\nmax_order = 900", r"stage 1 \(hall\): max_order is 900"),
        (
            ROOM + "microphones_m = [2, 2, 2]\nair = { draft_k = 1 }",
            "air: unknown key 'draft_k'. Did you mean 'draught_k'",
        ),
        (f'kind = "volterra"\nrate = 48000\nh1 = {[0] * 70000}', r"stage 1 \(volterra\): h1: it has 70000 taps"),
        ('kind = "filter"\nname = "eq"\nb = [1]\na = [1, -1.01]', r"stage 1 \(eq\): a gives an unstable filter"),
        ('kind = "filter"\nsos = [[1, 0, 0, 1, 0, 1]]', r"stage 1 \(filter\): sos gives an unstable filter"),
        ('kind = "wiener"\ncoefficients = [1]\nbefore = { b = [1], a = [1, 2] }', "before #1: a gives an unstable"),
        ('kind = "nosie"', "unknown kind 'nosie'. Did you mean 'noise'"),
        ('kind = "noise"\nlevel = -80', "unknown key 'level'. Did you mean 'level_db'"),
        ('kind = "noise"', "give exactly one of level_db"),
        ('kind = "gain"\ngain_db = nan', "gain_db is nan"),
        ('kind = "gain"\n[[stage]]\nkind = "gain"', "two are called 'gain'"),
        ('kind = "wiener"\ncoefficients = [1]\nbefore = { b = [1], channels = [2] }', "channels belongs to the stage"),
    ],
    ids=lambda value: value[:30],
)
def test_a_bad_rig_file_names_the_stage_and_the_key(tmp_path, stage, message):
    (tmp_path / "bad.toml").write_text(f"format = 1\n[[stage]]\n{stage}")
    with pytest.raises(InputError, match=rf"bad\.toml: .*{message}"):
        sim.load_rig(tmp_path / "bad.toml")


def test_channel_maps():
    stages = sim.Route(matrix=[[1, 0], [0, 2], [3, 3]]), sim.Gain(invert=True, channels=[3])
    opened = device(*stages, outputs=[2], inputs=[3, 1], reference=2)
    capture = opened.play_record(Signal([1.0], RATE))
    assert (capture.recording.samples.tolist(), capture.reference.samples.tolist()) == ([[-3], [0]], [[2]])
    assert opened.truth().small_signal_response().samples.tolist() == [[-3], [0]]
    with pytest.raises(InputError, match=r"stage 'gain': channels is \[3\], but only 1"):
        play([1.0], stages[1])
    with pytest.raises(InputError, match="the signal is at 44100 Hz and the device at 48000 Hz"):
        opened.play_record(Signal([1.0], 44100))


BOX = {"size_m": [5, 4, 3], "sources_m": [[1, 1, 1]] * 64, "microphones_m": [[2, 2, 2]] * 64}
CONE = {"fs_hz": 40, "qms": 3, "qes": 0.4, "re_ohm": 6, "sd_m2": 0.013, "mms_kg": 0.014, "volts": 1}


@pytest.mark.parametrize(
    ("kind", "keys", "message"),
    [
        (sim.Room, BOX | {"rt60_s": 5}, "sources_m and microphones_m: the responses would hold"),
        (sim.Room, BOX | {"rt60_s": 1, "absorption": 0}, "absorption is so low"),
        (sim.Dropouts, {"type": "inserted", "times_s": [0] * 300, "samples": 2**20}, "its output would hold"),
        (sim.Dropouts, {"times_s": 0}, "the whole capture is lost"),
        (sim.Loudspeaker, CONE | {"box_m3": 1e-8}, "box_m3 is so small"),
        (sim.Loudspeaker, CONE | {"mms_kg": 14}, "mms_kg is 14"),
    ],
)
def test_what_would_hang_or_exhaust_memory_is_refused(kind, keys, message):
    with pytest.raises(InputError, match=message):
        play(np.ones(10), kind(**keys))


def test_one_fault_can_be_switched_off_by_its_bare_name():
    assert device(sim.Noise(level_db=-20), sim.ClockDrift(ppm=5), without="noise").faults == {"clock"}
