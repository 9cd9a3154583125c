"""Every command refuses bad input with status 2 and one line, and writes nothing."""

from pathlib import Path

import numpy as np
import pytest
import soundfile

SCENARIO = 'format = 1\nrate = 8000\nrigs = ["wire"]\n{}\n[[method]]\nkind = "mls"\n{}\n'
TEXTS = {
    "text.wav": "not audio",
    "empty.wav": "",
    "broken.toml": "format = 1\n[[stage",
    "rig-key.toml": 'format = 1\n[[stage]]\nkind = "gain"\ngain_bd = 3',
    "rig-kind.toml": 'format = 1\n[[stage]]\nkind = "nosie"',
    "top-key.toml": SCENARIO.format("sedes = 2", ""),
    "method-key.toml": SCENARIO.format("", "ordre = 10"),
    "band.toml": SCENARIO.format("band_hz = [40, 16000]", ""),
    "metric.toml": SCENARIO.format('metrics = ["complex_eror_db"]', ""),
    "check-name.toml": SCENARIO.format('check = [{ metric = "tail_rms_db", max = 0, methods = "mlss" }]', ""),
    "check-limit.toml": SCENARIO.format('check = [{ metric = "tail_rms_db" }]', ""),
    "own-level.toml": SCENARIO.format("", "level_db = -3"),
    "ceiling.toml": SCENARIO.format("channels = { ceiling_db = 0 }", ""),
    "loud.toml": SCENARIO.format('equal = "power"\nlevel_db = 1', ""),
}


@pytest.fixture
def files(sweeprig):
    noise = np.random.default_rng(0).uniform(-0.5, 0.5, 4000)
    soundfile.write("good.wav", noise, 48000)
    soundfile.write("slow.wav", noise, 44100)
    soundfile.write("silent.wav", 0 * noise, 48000)
    soundfile.write("stereo.wav", noise.reshape(-1, 2), 48000)
    soundfile.write("nan.wav", np.r_[noise, np.nan], 48000, "FLOAT")
    Path("cut.wav").write_bytes(Path("good.wav").read_bytes()[:30])
    for name, text in TEXTS.items():
        Path(name).write_text(text)
    return set(Path().iterdir())


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("analyze gone.wav --stimulus good.wav --out o", "gone.wav: no such file"),
        ("analyze good.wav --stimulus gone.wav --out o", "gone.wav: no such file"),
        ("analyze text.wav --stimulus good.wav --out o", "text.wav: not an audio file"),
        ("analyze empty.wav --stimulus good.wav --out o", "empty.wav: not an audio file"),
        ("analyze cut.wav --stimulus good.wav --out o", "cut.wav: not an audio file, or a corrupt one"),
        ("analyze . --stimulus good.wav --out o", "folder"),
        ("analyze nan.wav --stimulus good.wav --out o", "sample 4000 of channel 1"),
        ("analyze slow.wav --stimulus good.wav --out o", "44100 Hz and the stimulus is at 48000 Hz"),
        ("analyze slow.wav --method ess --rate 48000 --out o", "rates differ"),
        ("analyze slow.wav --method ess --f2 23000 --out o", "Nyquist"),
        ("analyze good.wav --stimulus silent.wav --out o", "silent"),
        ("analyze good.wav --stimulus stereo.wav --out o", "--stimulus-channel"),
        ("analyze good.wav --stimulus good.wav --f1 20 --out o", "--f1 goes with --method"),
        ("analyze good.wav --method mls --out o", "one whole period"),
        ("analyze good.wav --out o", "either --stimulus"),
        ("analyze good.wav --stimulus good.wav --out slow.wav", "is a file"),
        ("generate ess -o o.wav", "--rate is missing"),
        ("generate ess --rate 48000 --f2 30000 -o o.wav", "Nyquist"),
        ("generate ess --rate 48000 --level nan -o o.wav", "--level"),
        ("generate ess --rate 48000 --order 12 -o o.wav", "--order is an option of mls"),
        ("generate ess --rate 48000 --durration 1 -o o.wav", "--duration"),
        ("generate ess --rate 48000 -o o.mp3", ".wav"),
        ("generate rmps --rate 48000 -o o.wav", "Did you mean 'rpms'"),
        ("generate rpms --rate 48000 --spectrum white --rolloff 100 -o o.wav", "--rolloff shapes a pink spectrum"),
        ("measure ess --rate 48000 --device wire --out o", "sim:RIG"),
        ("measure ess --rate 8000 --device sim:wire --band 40 16000 --out o", "Nyquist"),
        ("simulate wire nan.wav -o o.wav", "NaN"),
        ("simulate noisyroom good.wav -o o.wav", "Did you mean 'noisy-room'"),
        ("simulate broken.toml good.wav -o o.wav", "not valid TOML"),
        ("simulate rig-key.toml good.wav -o o.wav", "Did you mean 'gain_db'"),
        ("simulate rig-kind.toml good.wav -o o.wav", "Did you mean 'noise'"),
        ("run quikstart", "Did you mean 'quickstart'"),
        ("run gone.toml", "no such file"),
        ("run top-key.toml", "Did you mean 'seeds'"),
        ("run method-key.toml", "Did you mean 'order'"),
        ("run band.toml", "Nyquist"),
        ("run metric.toml", "Did you mean 'complex_error_db'"),
        ("run check-name.toml", "Did you mean 'mls'"),
        ("run check-limit.toml", "min, max or both"),
        ("run own-level.toml", "top of the scenario"),
        ("run loud.toml --out o", "Lower level_db"),
        ("analyze good.wav --stimulus good.wav --mic-cal text.wav --out o", "text.wav: it holds no rows"),
        ("analyze good.wav --stimulus good.wav --calibration rig-key.toml --out o", "unknown key 'stage'"),
        ("analyze good.wav --stimulus good.wav --loopback gone --out o", "no such file"),
        ("analyze good.wav --stimulus good.wav --gate 5.8 --out o", "Give seconds"),
        ("analyze good.wav --stimulus good.wav --near-field good.wav --out o", "--near-field goes with --gate"),
        ("analyze good.wav --stimulus good.wav --gate auto --near-field slow.wav --out o", "44100 Hz"),
        ("analyze good.wav --stimulus good.wav --export waterfall --out o", "csd"),
        ("analyze good.wav --stimulus good.wav --reference 2 --out o", "too few"),
        ("generate ess --rate 48000 --outputs 1,1 -o o.wav", "named twice"),
        ("room nan.wav --out o", "NaN"),
        ("room good.wav --bands half --out o", "third"),
        ("score good.wav --rig wire", "--ir-start"),
        ("score good.wav --rig wire --ir-start nan", "finite"),
        ("score good.wav --rig wire --align --stimulus slow.wav", "rates differ"),
        ("score stereo.wav --rig wire --align", "2 channels"),
        ("score good.wav --rig wire --align --referenced", "no reference channel"),
        ("run ceiling.toml", "unknown key 'ceiling_db'"),
        ("report gone", "no such file"),
        ("analyse", "analyze"),
    ],
)
def test_bad_input_exits_2_with_one_line_and_writes_nothing(sweeprig, files, words, message):
    answer = sweeprig(words)
    assert (answer.status, answer.out, len(answer.err.splitlines())) == (2, "", 1)
    assert message in answer.err
    assert set(Path().iterdir()) == files
