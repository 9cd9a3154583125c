"""The commands `devices` and `qualify`."""

import pytest

from jack_rig import PERIOD, RATE, WIRE_GAINS


def test_devices(sweeprig, jack):
    assert {"name": "loop-wire", "inputs": 4, "rates": [RATE]} in [
        {key: card[key] for key in ("name", "inputs", "rates")} for card in sweeprig("devices --json").json
    ]


def test_devices_for_people(sweeprig, fake_sd, monkeypatch):
    out = sweeprig("devices --host-api asio").out
    assert "4  Focusrite USB ASIO" in out
    assert "6 in, 6 out; 44100, 48000 Hz" in out
    assert "Scarlett" not in out
    monkeypatch.setattr(fake_sd, "query_devices", list)
    assert "No soundcard was found" in sweeprig("devices").out


def test_an_ideal_loopback_has_no_fault(sweeprig):
    answer = sweeprig("qualify --device sim:wire --rate 48000")
    assert answer.status == 0
    assert "0.00 dB, 0.00 dB" in answer.out
    assert "No fault was found" in answer.out


def test_the_cheap_card(sweeprig):
    result = sweeprig("qualify --device sim:usb-card --rate 44100 --json").json
    faults = {fault["code"]: fault for fault in result["faults"]}
    assert {"latency_spread", "skew", "gain", "supply_crosstalk"} <= set(faults)
    assert faults["gain"]["size"] == pytest.approx(-1.44, abs=0.02)
    assert "antiphase" in faults["supply_crosstalk"]["advice"]
    assert result["readings"]["polarity"]["values"] == [1, 1]  # both halves invert


def test_through_portaudio(sweeprig, jack):
    result = sweeprig("qualify --device hw:loop-wire --rate 48000 --outputs 4 --inputs 4 --tail 0 --json").json
    assert {fault["code"] for fault in result["faults"]} - {"dropout"} == {"gain", "polarity"}  # see jack_rig
    assert result["readings"]["latency_s"]["values"] == pytest.approx([PERIOD / RATE], abs=1e-7)
    assert 10 ** (result["readings"]["gain_db"]["values"][0] / 20) == pytest.approx(-WIRE_GAINS[3], rel=1e-4)
    assert max(map(int, result["thd_db"])) == -6
    assert "--ceiling" in result["unchecked"][-1]


def test_a_card_with_one_input(sweeprig, fake_sd):
    answer = sweeprig("qualify --device hw:macbook --input-device umik --rate 44100 --tail 0")
    assert "Not checked: skew, crosstalk and balance" in answer.out
    assert "No fault was found" in answer.out


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--outputs 1,2 --inputs 1", "one channel each"),
        ("--outputs 1,2,3", "one channel each"),
        ("--inputs 2,2", "two different"),
        ("--outputs left", "--outputs"),
        ("--reference 2", "--inputs"),
    ],
)
def test_bad_channels(sweeprig, words, message):
    answer = sweeprig(f"qualify --device sim:wire --rate 48000 {words}")
    assert answer.status == 2
    assert message in answer.err


def test_devices_says_why_a_card_accepts_no_rate(sweeprig, fake_sd):
    assert "exclusive" not in sweeprig("devices").out
    fake_sd.exclusive_allowed = False
    assert "refuses exclusive mode" in " ".join(sweeprig("devices").out.split())


def test_qualify_names_a_missing_permission(sweeprig, fake_sd):
    fake_sd.microphone_allowed = False
    result = sweeprig("qualify --device hw:macbook --input-device umik --rate 44100 --tail 0 --json").json
    assert "permission to use the microphone" in result["faults"][0]["message"]
