"""Samples of all that sweeprig stores, as small text files in format-N.

`python tests/promises/store.py` makes them from the rig.toml and scenario.toml there. It refuses a format that
releases.toml lists, and prints the digest to record there at a release.

Tables keep a few of their rows, and a WAV becomes NAME.wav.txt with the samples around its peak.
"""

import hashlib
import json
import shutil
import sys
import tempfile
import tomllib
from contextlib import chdir
from pathlib import Path

import numpy as np

from sweeprig.analysis.methods import METHODS
from sweeprig.core import Signal, read_audio, write_audio
from sweeprig.core.files import FORMAT
from sweeprig.harness import main

WRITTEN_BY_HAND = ("rig.toml", "scenario.toml")
RAW = ("capture.wav", "stimulus.wav")
SHORT = "--rate 8000 --f1 100 --duration 0.4"
COMMANDS = (
    "calibrate -o calibration.toml --dac-volts 2 --adc-volts -1.5 --preamp-gain 10 --microphone-v-per-pa 0.02",
    f"measure ess {SHORT} --gap 0.2 --repeats 2 --orders 3 --device sim:rig.toml --calibration calibration.toml "
    "--gate 0.005 --export room --out measurement --no-report",
    "room measurement/ir.wav --out room --no-report",
    "compare measurement measurement/gated.frd --out comparison --no-report",
    "twin measurement -o twin.toml",
    "run scenario.toml --write-baseline baseline.json --no-report --out run",
    "run scenario.toml --baseline baseline.json --write-baseline baseline.toml --no-report --out run --overwrite",
    *(f"generate {kind} {SHORT} -o stimuli/{kind}.wav" for kind in METHODS),
)
RELEASES = tomllib.loads(Path(__file__).with_name("releases.toml").read_text(encoding="utf-8"))["release"]
_ROWS = 12
_AROUND_PEAK = 16
_PROBES = 16


def samples_digest(folder):
    """The SHA-256 of the names and the text of a format's samples, whatever line ends git gave them."""
    files = (path for path in folder.rglob("*") if path.is_file())
    texts = {path.relative_to(folder).as_posix(): path.read_text(encoding="utf-8") for path in files}
    return hashlib.sha256(json.dumps(texts, sort_keys=True).encode()).hexdigest()


def probes(stimulus):
    """Its length, and samples from all over it."""
    places = np.linspace(0, stimulus.length - 1, _PROBES + 2).astype(int)[1:-1]
    return [stimulus.length, *stimulus.samples[0, places].round(6).tolist()]


def unpack(stored, folder):
    """A copy whose WAV files are whole again, with silence where samples were left out."""
    shutil.copytree(stored, folder)
    for path in folder.rglob("*.wav.txt"):
        rate, length, first, *kept = json.loads(path.read_text())
        write_audio(path.with_suffix(""), Signal(np.pad(kept, (first, length - first - len(kept))), rate))


def _shrink(path):
    if path.suffix == ".wav":
        signal = read_audio(path)
        path.unlink()
        if path.parent.name == "stimuli":
            path.with_suffix(".samples").write_text(f"{probes(signal)}\n")
        elif path.name not in RAW:
            first = max(int(np.abs(signal.samples[0]).argmax()) - _AROUND_PEAK, 0)
            kept = signal.samples[0, first : first + 2 * _AROUND_PEAK].round(6).tolist()
            Path(f"{path}.txt").write_text(f"{[signal.rate, signal.length, first, *kept]}\n")
    elif path.suffix in (".csv", ".frd"):
        lines = path.read_text(encoding="utf-8").splitlines(keepends=True)
        head = max(sum(line.startswith("*") for line in lines), 1)
        path.write_text("".join(lines[:head] + lines[head :: max(len(lines) // _ROWS, 1)]), encoding="utf-8")


if __name__ == "__main__":
    target = Path(__file__).absolute().with_name(f"format-{FORMAT}")
    if any(release["format"] == FORMAT for release in RELEASES):
        sys.exit(f"Format {FORMAT} has been released, so its samples stay as they are.")
    with tempfile.TemporaryDirectory() as scratch, chdir(scratch):
        for name in WRITTEN_BY_HAND:
            shutil.copy(target / name, name)
        for command in COMMANDS:
            if main(command.split()):
                sys.exit(f"This failed: sweeprig {command}")
        for each in list(Path().rglob("*.*")):
            _shrink(each)
        shutil.rmtree(target)
        shutil.copytree(scratch, target)
    print(samples_digest(target))
