"""The commands that prepare a soundcard for measuring.

`devices` finds the card, `qualify` tests it with its outputs looped back to its inputs, and `calibrate` relates its
full scale to volts and pascals.
"""

import json
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Option

from .listing import sections_text
from .model_options import OptionGroup, build_model
from .options import AsJson, DeviceKeys, DeviceSpec, Overwrite, Seed
from .output import print_line

if TYPE_CHECKING:
    from ...core import Device
    from ..measurement.devices import DeviceOptions

_step = partial(Option, rich_help_panel="Steps, with no prompts")  # declares an option that names a calibration step


def list_devices(
    host_api: Annotated[
        str | None, Option(metavar="NAME", help="Only this host API's. On Windows, ASIO must be asked for.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the soundcards, with their channels and rates. Nothing is played or changed."""
    from ...hw import soundcards
    from ...hw.cards import listing_notes

    cards = soundcards(host_api=host_api)
    if as_json:
        print(json.dumps([asdict(card) for card in cards], indent=2))
        return
    for card in cards:
        print_line(f"{card.index:>3}  {card.name}", "bold")
        rates = f"{', '.join(map(str, card.rates))} Hz" if card.rates else "no rate accepted"
        print_line(f"     {card.host_api}; {card.inputs} in, {card.outputs} out; {rates} (default {card.default_rate})")
    for note in listing_notes(cards):
        print_line(note)
    if cards:
        print_line("Choose one with --device hw:NAME, where NAME is its index or a unique part of its name.")
    else:
        print_line("No soundcard was found. Connect one or start its sound server; until then, use --device sim:RIG.")


def qualify_card(
    spec: DeviceSpec,
    rate: Annotated[int, Option(metavar="HZ", help="The sample rate.")],
    device_keys: DeviceKeys,
    outputs: Annotated[
        str | None, Option(metavar="N,N", help="One or two outputs, wired in order to --inputs. By default 1,2.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Check a card whose outputs are wired to its inputs. It plays loud tones: disconnect all loudspeakers."""
    from ...analysis.qualify.procedure import STEPS, qualify
    from ...core.files import FORMAT
    from ..measurement.devices import DeviceOptions, open_device
    from .terminal import print_qualification, progress_bar

    options = build_model(DeviceOptions, device_keys)
    looped_outputs, looped_inputs = _looped_channels(spec, rate, options, outputs)
    options = options.model_copy(update={"inputs": looped_inputs})
    device = open_device(spec, rate=rate, seed=seed, options=options, outputs=looped_outputs)
    with device, progress_bar(STEPS) as advance:
        ceiling_db = getattr(device, "ceiling_db", options.ceiling_db)  # only a soundcard has a default
        result = qualify(device, inputs=looped_inputs, ceiling_db=ceiling_db, progress=advance)
    if as_json:
        print(json.dumps({"format": FORMAT, "device": spec, **asdict(result)}, indent=2))
    else:
        print_qualification(result)


def _looped_channels(
    spec: str, rate: int, options: "DeviceOptions", outputs_text: str | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """Return the outputs and the inputs that are wired together: those given, or the first two that the card has."""
    from ...core import InputError
    from ...core.model import Channel, Listed, Model
    from ...hw import Soundcard
    from ..measurement.devices import open_device

    class OutputsOption(Model):
        outputs: Listed[Channel] | None

    outputs = build_model(OutputsOption, {"outputs": outputs_text}).outputs
    if options.reference:
        raise InputError("qualify has no use for --reference, as every input is a loopback. Name them with --inputs")
    if not (count := len(outputs or options.inputs or ())):
        with open_device(spec, rate=rate, options=options) as card:
            count = min(2, card.output_card.outputs, card.input_card.inputs) if isinstance(card, Soundcard) else 2
    outputs = outputs or (1, 2)[:count]
    inputs = options.inputs or (1, 2)[:count]
    if count > 2 or not len(outputs) == len(inputs) == len(set(outputs)) == len(set(inputs)):
        given = f"--outputs is {list(outputs)} and --inputs is {list(inputs)}"
        raise InputError(f"{given}. Give one channel each, or two different ones")
    return outputs, inputs


def calibrate(
    path: Annotated[Path, Option("--output", "-o", "--out", metavar="FILE.toml", help="The calibration file.")],
    spec: Annotated[str | None, Option("--device", metavar="SPEC", help="hw:NAME or sim:RIG.")] = None,
    rate: Annotated[int | None, Option(metavar="HZ", help="The sample rate.")] = None,
    output_channel: Annotated[int, Option(min=1, metavar="N", help="The output to calibrate.")] = 1,
    level: Annotated[float, Option(min=-80, max=0, metavar="DB", help="The peak of the tone and the sweep.")] = -20.0,
    tone: Annotated[float | None, _step(min=0.1, max=600, metavar="SECONDS", help="Play the voltmeter's tone.")] = None,
    voltmeter: Annotated[
        float | None, _step(metavar="VOLTS", help="The RMS that it read; negative if the output inverts.")
    ] = None,
    loopback: Annotated[bool, _step("--loopback", help="Measure the output wired to the input.")] = False,
    calibrator: Annotated[
        float | None, _step(min=40, max=160, metavar="DB", help="Record a calibrator: 94 or 114.")
    ] = None,
    update: Annotated[bool, Option("--update", help="Start from what the file holds.")] = False,
    overwrite: Overwrite = False,
    as_json: AsJson = False,
    *,
    known_values: Annotated[dict[str, Any], OptionGroup("Values that are known", "...analysis:Calibration")],
    device_keys: DeviceKeys,
) -> None:
    """Find a chain's sensitivities with a voltmeter, a loopback and a calibrator. It asks, unless steps are named."""
    from ...analysis import Calibration
    from ...core import InputError
    from ...core.guard import allow_update
    from ..measurement.devices import DeviceOptions, open_device
    from ..results.destinations import check_output
    from .calibration_steps import CalibrationSteps

    check_output(path, overwrite or update, suffix=".toml", remedy="--update or --overwrite")
    if update:
        allow_update(path)
    stored_values = Calibration.load(path).model_dump(exclude_defaults=True) if update and path.exists() else {}
    options = build_model(DeviceOptions, device_keys)

    def open_card() -> "Device":
        if spec is None or rate is None:
            raise InputError("this step plays or records. Give --device and --rate")
        return open_device(spec, rate=rate, options=options, outputs=(output_channel,))

    steps = CalibrationSteps(build_model(Calibration, stored_values | known_values), path, open_card, level)
    if tone or voltmeter is not None or loopback or calibrator or (known_values and spec is None):
        steps.run(tone_s=tone or 0, volts=voltmeter, loopback=loopback, spl_db=calibrator or 0)
    else:
        open_card().close()  # a wrong device is refused before the first prompt
        steps.run_with_prompts()
    if written := bool(known_values) or steps.calibration != Calibration():  # an empty one would only wipe the file
        steps.calibration.save(path)  # for the values that were given as options, even if no step has added one
    values = steps.calibration.model_dump(exclude_none=True)
    if as_json:
        print(sections_text({"calibration": values}, as_json=True))
    elif not written:
        print_line(f"No step gave a value, so {path} was not written. Give the tone's reading as --voltmeter.")
    else:
        print(sections_text({"calibration": {key: f"{value:.6g}" for key, value in values.items()}}, as_json=False))
        print_line(f"Wrote {path}. Pass it as --calibration, and leave the gain controls where they are.")
