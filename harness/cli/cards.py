"""The commands about soundcards."""

import json
from dataclasses import asdict
from typing import TYPE_CHECKING, Annotated

from typer import Option

from .groups import build
from .options import AsJson, DeviceFlags, DeviceSpec, Seed

if TYPE_CHECKING:
    from ...analysis.qualify import Qualification, Reading
    from ..measurement.devices import DeviceOptions

_FORMATS = {"ms": ".3f", "dB": ".2f", "dB RMS": ".1f", "dBFS": ".0f", "Hz": ".1f", "samples": ".3f", "ppm": ".2f"}


def devices(
    host_api: Annotated[
        str | None, Option(metavar="NAME", help="Only this host API's. On Windows, ASIO must be asked for.")
    ] = None,
    as_json: AsJson = False,
) -> None:
    """List the soundcards, with their channels and rates. Nothing is played."""
    from ...hw import soundcards
    from .terminal import say

    cards = soundcards(host_api=host_api)
    if as_json:
        print(json.dumps([asdict(card) for card in cards], indent=2))
        return
    for card in cards:
        say(f"{card.index:>3}  {card.name}", "bold")
        rates = f"{', '.join(map(str, card.rates))} Hz" if card.rates else "no rate accepted: is it in use?"
        say(f"     {card.host_api}; {card.inputs} in, {card.outputs} out; {rates} (default {card.default_rate})")
    if cards:
        say("Choose one with --device hw:NAME, where NAME is its index or a unique part of its name.")
    else:
        say("No soundcard was found. Connect one or start its sound server; until then, use --device sim:RIG.")


def qualify(
    device: DeviceSpec,
    rate: Annotated[int, Option(metavar="HZ", help="The sample rate.", show_default=False)],
    options: DeviceFlags,
    outputs: Annotated[
        str | None, Option(metavar="N,N", help="One or two outputs, wired in order to --inputs. By default 1,2.")
    ] = None,
    seed: Seed = 0,
    as_json: AsJson = False,
) -> None:
    """Check a card whose outputs are wired to its inputs. It plays loud tones: disconnect all loudspeakers."""
    from ...analysis import qualify as checkout
    from ...analysis.qualify.procedure import STEPS
    from ...core.files import FORMAT
    from ..measurement.devices import DeviceOptions, open_device
    from .terminal import progress

    given = build(DeviceOptions, options)
    played, heard = _channels(device, rate, given, outputs)
    looped = given.model_copy(update={"inputs": heard})
    with open_device(device, rate=rate, seed=seed, options=looped, outputs=played) as opened, progress(STEPS) as step:
        ceiling_db = getattr(opened, "ceiling_db", given.ceiling_db)
        result = checkout.qualify(opened, inputs=heard, ceiling_db=ceiling_db, progress=step)
    if as_json:
        print(json.dumps({"format": FORMAT, "device": device, **asdict(result)}, indent=2))
    else:
        _show(result)


def _channels(
    device: str, rate: int, options: "DeviceOptions", outputs: str | None
) -> tuple[tuple[int, ...], tuple[int, ...]]:
    """The outputs and inputs: those given, or the first two that the card has."""
    from ...core import InputError
    from ...core.model import Channel, Listed, Model
    from ...hw import Soundcard
    from ..measurement.devices import open_device

    class Given(Model):
        outputs: Listed[Channel] | None

    played, heard = build(Given, {"outputs": outputs}).outputs, options.inputs
    if options.reference:
        raise InputError("qualify has no use for --reference, as every input is a loopback. Name them with --inputs")
    if not (count := len(played or heard or ())):
        with open_device(device, rate=rate, options=options) as card:
            count = min(2, card.output_card.outputs, card.input_card.inputs) if isinstance(card, Soundcard) else 2
    played, heard = played or (1, 2)[:count], heard or (1, 2)[:count]
    if count > 2 or not len(played) == len(heard) == len(set(played)) == len(set(heard)):
        raise InputError(
            f"--outputs is {list(played)} and --inputs is {list(heard)}. Give one channel each, or two different ones"
        )
    return played, heard


def _show(result: "Qualification") -> None:
    from .terminal import say, show_facts

    if result.readings:
        say(f"Input {' and input '.join(map(str, result.inputs))} at {result.rate} Hz", "bold")
        show_facts((row.label, _text(row)) for row in (*result.readings.values(), *result.thd_db.values()))
        say("")
    for reason in result.unchecked:
        say(f"Not checked: {reason}.")
    for fault in result.faults:
        say(f"Fault {fault.code}: {fault.message}.", "yellow")
        say(f"  {fault.advice}.")
    if not result.faults:
        say("No fault was found in what was checked. The card is fit to measure with.", "bold green")


def _text(reading: "Reading") -> str:
    def number(value: float | None) -> str:
        if value is None:
            return "-"
        if not reading.unit:
            return "inverted" if value < 0 else "normal"
        shown, unit = (1000 * value, "ms") if reading.unit == "s" else (value, reading.unit)
        return f"{shown:z{_FORMATS.get(unit, '.5f')}} {unit}"

    if all(value is None for value in reading.values):
        return reading.note
    return ", ".join(map(number, reading.values)) + (f" ({reading.note})" if reading.note else "")
