"""What each sound system does in its own way, on the stand-in that follows PortAudio's source."""

import numpy as np
import pytest

from sweeprig import hw
from sweeprig.core import InputError, Signal

MAC = {"name": "macbook", "input_name": "umik", "tail_s": 0, "lead_in_s": 0}
WINDOWS = {"name": "scarlett", "host_api": "wasapi", "tail_s": 0, "lead_in_s": 0}


@pytest.mark.parametrize(("outputs", "opened"), [([1], 2), ([3], 4), ([2, 5], 6), ([6], 6), ([7], 8)])
def test_alsa_gets_an_even_number_of_outputs(fake_sd, outputs, opened):
    hw.Soundcard("USB Audio #2", rate=48000, outputs=outputs)
    assert fake_sd.streams[-1].options["channels"][1] == opened


def test_on_macos_only_opening_a_card_changes_its_rate(fake_sd):
    before = dict(fake_sd.card_rates)
    hw.soundcards()
    with pytest.raises(InputError, match=r"does not run at 96000 Hz.*Audio MIDI Setup"):
        hw.Soundcard(rate=96000, **MAC)
    assert fake_sd.card_rates == before
    hw.Soundcard(rate=48000, **MAC)
    assert fake_sd.card_rates == before | {5: 48000, 6: 48000}


@pytest.mark.parametrize("has_host_error", [True, False])
def test_a_refused_exclusive_mode_is_not_blamed_on_the_rate(fake_sd, has_host_error):
    if not has_host_error:  # sounddevice does not promise to give it
        del fake_sd._lib
    with pytest.raises(InputError, match="Use 44100, 48000 Hz"):
        hw.Soundcard(rate=96000, **WINDOWS)
    fake_sd.exclusive_allowed = False
    with pytest.raises(hw.StreamError, match=r"refuses exclusive mode.*take exclusive control") as caught:
        hw.Soundcard(rate=48000, **WINDOWS)
    assert "48000" not in str(caught.value)


@pytest.mark.parametrize("options", [WINDOWS, {"name": "USB Audio"}])
def test_a_card_that_another_program_has_opened_is_in_use(fake_sd, options):
    fake_sd.busy = {3, 7}
    with pytest.raises(hw.StreamError, match="in use by another program"):
        hw.Soundcard(rate=48000, **options)


def hold_card(proc, owners):
    """Write what Linux shows of card 1, whose playback subdevices are held by these threads, or are free."""
    files = {
        "asound/cards": " 0 [PCH            ]: HDA-Intel - HDA Intel PCH\n                      HDA Intel PCH at 0xf0\n"
        " 1 [USB            ]: USB-Audio - USB Audio #2\n                      Maker USB Audio #2 at usb-1\n",
        "asound/card0/pcm0p/sub0/status": "closed\n",
        "asound/card1/pcm0p/info": "card: 1\nid: USB Audio\nname: Main\nsubname: subdevice #0\n",
        "815/status": "Name:\tdata-loop\nTgid:\t812\n",
        "812/comm": "pipewire\n",
    }
    for number, owner in enumerate(owners):
        files[f"asound/card1/pcm0p/sub{number}/status"] = (
            f"state: RUNNING\nowner_pid   : {owner}\n" if owner else "closed"
        )
    for name, text in files.items():
        (proc / name).parent.mkdir(parents=True, exist_ok=True)
        (proc / name).write_text(text)


def test_a_busy_alsa_card_is_not_called_unknown(fake_sd, tmp_path):
    fake_sd.unlisted = {"USB Audio #2"}
    hold_card(tmp_path / "proc", [815])
    for name in ("audio #2", "hw:1,0"):
        with pytest.raises(
            hw.StreamError, match=r"'USB Audio #2: Main \(hw:1,0\)' is in use by pipewire \(process 812"
        ):
            hw.Soundcard(name, rate=48000)
    with pytest.raises(InputError, match=r"unknown soundcard 8.*in use by pipewire"):
        hw.Soundcard(8, rate=48000)
    hold_card(tmp_path / "proc", [815, None])
    with pytest.raises(InputError, match=r"unknown soundcard.*ALSA leaves a card out"):
        hw.Soundcard("audio #2", rate=48000)


@pytest.mark.parametrize(
    ("options", "cause"),
    [(MAC, "no permission to use the microphone"), (WINDOWS, "desktop apps"), ({"name": 7}, "muted")],
)
def test_input_that_is_all_zeros_gets_its_hosts_cause(fake_sd, options, cause):
    card = hw.Soundcard(rate=48000, **{"tail_s": 0, "lead_in_s": 0} | options)
    faint = Signal(np.full(100, 1e-30), 48000)
    assert not card.play_record(faint).findings
    fake_sd.microphone_allowed = False
    (finding,) = card.play_record(faint).findings
    assert (finding.code, cause in finding.message) == ("no_signal", True)


def test_the_latency_reaches_portaudio(fake_sd):
    for latency_s, asked in ((None, "high"), (0.04, 0.04)):
        hw.Soundcard(7, rate=48000, latency_s=latency_s)
        assert fake_sd.streams[-1].options["latency"] == asked
    with pytest.raises(InputError, match="latency_s is 40"):
        hw.Soundcard(7, rate=48000, latency_s=40)
