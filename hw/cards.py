"""Listing the soundcards, finding one by name, and the settings under which each host API leaves the samples alone.

PortAudio shows one physical card once for each host API (ALSA, JACK, Core Audio, WASAPI, ASIO and so on) that can
reach it. Throughout, `sd` is the module sounddevice, as `portaudio.load` returns it.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..core import InputError
from . import portaudio

_COMMON_RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 176400, 192000, 384000)


@dataclass(frozen=True, kw_only=True)
class Card:
    """A soundcard as one host API shows it.

    Attributes
    ----------
    index : int
        PortAudio's number for it, which can change when other cards come and go.
    name, host_api : str
        The names of the card and of the host API.
    inputs, outputs : int
        How many channels it can record and play.
    default_rate : int
        Its default sample rate in Hz.
    rates : tuple of int
        The common sample rates that it accepts, in Hz. A card that another program is using may accept none.
    """

    index: int
    name: str
    host_api: str
    inputs: int
    outputs: int
    default_rate: int
    rates: tuple[int, ...] = ()

    def __str__(self) -> str:
        return f"{self.index} {self.name!r} ({self.host_api}, {self.inputs} in, {self.outputs} out)"


def soundcards(*, host_api: str | None = None) -> list[Card]:
    """List the soundcards that were connected when this process first used PortAudio.

    Parameters
    ----------
    host_api : str, optional
        List only the cards of this host API. A unique part of its name will do, whatever its case and spaces.

    Returns
    -------
    list of Card
        In the order of their indices, each with the sample rates that it accepts.

    Raises
    ------
    InputError
        If `host_api` matches no host API, or several.
    StreamError
        If PortAudio cannot be loaded, or does not respond.
    """
    sd = portaudio.load(host_api)
    return [replace(card, rates=accepted_rates(sd, card)) for card in list_cards(sd, host_api)]


def list_cards(sd: Any, host_api: str | None) -> list[Card]:
    """List the cards of one host API, or of all, without their rates, which take time to try."""
    hosts, devices = portaudio.call(lambda: (sd.query_hostapis(), sd.query_devices()), "list the cards")
    names = [host["name"] for host in hosts]
    cards = [
        Card(
            index=index,
            name=device["name"],
            host_api=names[device["hostapi"]],
            inputs=device["max_input_channels"],
            outputs=device["max_output_channels"],
            default_rate=round(device["default_samplerate"]),
        )
        for index, device in enumerate(devices)
    ]
    if host_api is None:
        return cards
    matches = [name for name in names if host_api.lower().replace(" ", "") in name.lower().replace(" ", "")]
    if len(matches) != 1:
        problem = "ambiguous" if matches else "unknown"
        raise InputError(f"{problem} host API {host_api!r}. Use one of: {', '.join(matches or names)}")
    return [card for card in cards if card.host_api == matches[0]]


def accepted_rates(sd: Any, card: Card) -> tuple[int, ...]:
    """Return the common sample rates that a card accepts in each direction. Only opening it tries both at once."""

    def accepts(rate: int) -> bool:
        settings = no_resampling_settings(sd, card.host_api)
        try:
            for check, count in ((sd.check_input_settings, card.inputs), (sd.check_output_settings, card.outputs)):
                if count:
                    channels = channels_to_open(card.host_api, 1, count)
                    check(card.index, channels=channels, dtype="float32", extra_settings=settings, samplerate=rate)
        except sd.PortAudioError:
            return False
        return True

    rates = sorted({*_COMMON_RATES, card.default_rate})
    return tuple(rate for rate in rates if portaudio.call(partial(accepts, rate), f"try {card.name!r}"))


def no_resampling_settings(sd: Any, host_api: str) -> Any:
    """Return the settings that make a host API refuse a rate instead of resampling. ASIO and JACK never resample."""
    if "WASAPI" in host_api:
        return sd.WasapiSettings(exclusive=True, auto_convert=False)
    if host_api == "Core Audio":
        return sd.CoreAudioSettings(change_device_parameters=True, fail_if_conversion_required=True)
    return None


def channels_to_open(host_api: str, needed: int, available: int) -> int:
    """Return how many channels to open: never one where there are two, since some hosts copy or mix a mono stream.

    In exclusive mode WASAPI has no mixer, and a driver may accept only its full number of channels.
    """
    return available if "WASAPI" in host_api else max(needed, min(2, available))


def choose_cards(cards: Sequence[Card], name: str | int, input_name: str | int | None) -> tuple[Card, Card]:
    """Return the card that plays and the card that records, which share a host API.

    Windows and macOS list the output and input halves of one card apart. So if `name` finds a card with no inputs and
    there is no `input_name`, the same name is tried on the inputs.
    """
    output_card = _find_one(name, "output", [card for card in cards if card.outputs])
    if input_name is None and output_card.inputs:
        return output_card, output_card
    input_cards = [card for card in cards if card.inputs and card.host_api == output_card.host_api]
    if input_name is not None:
        return output_card, _find_one(input_name, f"{output_card.host_api} input", input_cards)
    matches = _matching(name, input_cards)
    if len(matches) != 1:
        raise InputError(
            f"the card {output_card} has no inputs. Name the one that records (input_name, or --input-device): "
            f"{_describe(input_cards)}"
        )
    return output_card, matches[0]


def _find_one(name: str | int, role: str, cards: Sequence[Card]) -> Card:
    """Return the one card that `name` matches, or raise InputError with the candidates. `role` names what is sought."""
    matches = _matching(name, cards)
    if len(matches) > 1:
        advice = "Give the index, more of the name, or the host API"
        raise InputError(f"the name {name!r} is ambiguous: it fits {_describe(matches)}. {advice}")
    if not cards:
        advice = "Connect the card or start its sound server, and look for it with 'sweeprig devices'"
        raise InputError(f"unknown soundcard {name!r}: PortAudio finds no {role} at all. {advice}")
    if not matches:
        raise InputError(f"unknown soundcard {name!r}. Give the index or name of one {role}: {_describe(cards)}")
    return matches[0]


def _matching(name: str | int, cards: Sequence[Card]) -> list[Card]:
    """Return the cards with this index or exact name, or else this name in any case, or else with it in their name."""
    text = str(name).strip()
    if text.removeprefix("-").isdecimal():  # never part of a name: a wrong index must not play on another card
        return [card for card in cards if card.index == int(text)]
    exact = [card for card in cards if card.name.strip() == text]
    caseless = [card for card in cards if card.name.strip().lower() == text.lower()]
    return (exact or caseless or [card for card in cards if text.lower() in card.name.lower()]) if text else []


def _describe(cards: Sequence[Card]) -> str:
    return "; ".join(map(str, cards)) or "there is none"
