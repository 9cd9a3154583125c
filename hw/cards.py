"""Listing the cards, and finding one by its name.

What each host API needs in order to leave the samples alone.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

from ..core import InputError
from . import portaudio


def strict_settings(sd: Any, host_api: str) -> Any:
    """The settings that make a host refuse a rate instead of resampling. ASIO and JACK never resample."""
    if "WASAPI" in host_api:
        return sd.WasapiSettings(exclusive=True, auto_convert=False)
    if host_api == "Core Audio":
        return sd.CoreAudioSettings(change_device_parameters=True, fail_if_conversion_required=True)
    return None


def channels_to_open(host_api: str, needed: int, available: int) -> int:
    """Never one where there are two, since some hosts copy or mix a mono stream.

    In exclusive mode WASAPI has no mixer, and drivers may take only their full count.
    """
    return available if "WASAPI" in host_api else max(needed, min(2, available))


COMMON_RATES = (8000, 11025, 16000, 22050, 32000, 44100, 48000, 88200, 96000, 176400, 192000, 384000)


@dataclass(frozen=True, kw_only=True)
class Card:
    """A card as one host API shows it. `rates` are the common ones that it accepts: none while it is in use."""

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
    """The cards that were connected when this process first used PortAudio, on all host APIs or on one."""
    sd = portaudio.load(host_api)
    return [replace(card, rates=accepted_rates(sd, card)) for card in listed(sd, host_api)]


def listed(sd: Any, host_api: str | None) -> list[Card]:
    """The cards without their rates, which take time to try."""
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
    fitting = [name for name in names if host_api.lower().replace(" ", "") in name.lower().replace(" ", "")]
    if len(fitting) != 1:
        kind = "ambiguous" if fitting else "unknown"
        raise InputError(f"{kind} host API {host_api!r}. Use one of: {', '.join(fitting or names)}")
    return [card for card in cards if card.host_api == fitting[0]]


def accepted_rates(sd: Any, card: Card) -> tuple[int, ...]:
    """The common rates that each direction takes by itself. Only opening a stream tries both at once."""

    def accepts(rate: int) -> bool:
        try:
            for check, count in ((sd.check_input_settings, card.inputs), (sd.check_output_settings, card.outputs)):
                if count:
                    channels, settings = channels_to_open(card.host_api, 1, count), strict_settings(sd, card.host_api)
                    check(card.index, channels=channels, dtype="float32", extra_settings=settings, samplerate=rate)
        except sd.PortAudioError:
            return False
        return True

    rates = sorted({*COMMON_RATES, card.default_rate})
    return tuple(rate for rate in rates if portaudio.call(partial(accepts, rate), f"try {card.name!r}"))


def choose_pair(cards: Sequence[Card], name: str | int, input_name: str | int | None) -> tuple[Card, Card]:
    """The card that plays and the one that records.

    Windows and macOS list the halves of one card apart, so a name that finds an output alone is tried on the inputs.
    """
    player = _find(name, "output", [card for card in cards if card.outputs])
    if input_name is None and player.inputs:
        return player, player
    recorders = [card for card in cards if card.inputs and card.host_api == player.host_api]
    if input_name is not None:
        return player, _find(input_name, f"{player.host_api} input", recorders)
    if len(fitting := _matches(name, recorders)) != 1:
        raise InputError(
            f"the card {player} has no inputs. Name the one that records (input_name, or --input-device): "
            f"{_listing(recorders)}"
        )
    return player, fitting[0]


def _find(name: str | int, role: str, cards: Sequence[Card]) -> Card:
    fitting = _matches(name, cards)
    if len(fitting) > 1:
        raise InputError(
            f"the name {name!r} is ambiguous: it fits {_listing(fitting)}. Give the index, more of the name, or the "
            "host API"
        )
    if not cards:
        raise InputError(
            f"unknown soundcard {name!r}: PortAudio finds no {role} at all. Connect the card or start its sound "
            "server, and look for it with 'sweeprig devices'"
        )
    if not fitting:
        raise InputError(f"unknown soundcard {name!r}. Give the index or name of one {role}: {_listing(cards)}")
    return fitting[0]


def _matches(name: str | int, cards: Sequence[Card]) -> list[Card]:
    text = str(name).strip()
    if not text:
        return []
    if text.removeprefix("-").isdecimal():  # never part of a name: a wrong index must not play on another card
        return [card for card in cards if card.index == int(text)]
    return (
        [card for card in cards if card.name.strip() == text]
        or [card for card in cards if card.name.strip().lower() == text.lower()]
        or [card for card in cards if text.lower() in card.name.lower()]
    )


def _listing(cards: Sequence[Card]) -> str:
    return "; ".join(map(str, cards)) or "there is none"
