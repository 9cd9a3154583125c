"""The analysis counts a response's channels, and a user counts sockets."""

import re
from dataclasses import replace

from .results import Measurement


def with_inputs_named(result: Measurement, reference: int | None) -> Measurement:
    """Its messages say "channel 1 (input 2)" wherever a channel is not simply the input of its number."""
    origins, places = result.origins, {}
    varying = [key for key in ("output", "position") if len({getattr(origin, key) for origin in origins}) > 1]
    for number, origin in enumerate(origins, 1):
        if varying or origin.input != number:
            places[number] = ", ".join(f"{key} {getattr(origin, key)}" for key in ("input", *varying))
    if reference:  # it is analysed as one more channel
        places[len(origins) + 1] = f"input {reference}, the reference"

    def named(text: str) -> str:
        return re.sub(r"\bchannel (\d+)", lambda m: f"{m[0]} ({at})" if (at := places.get(int(m[1]))) else m[0], text)

    found = {
        key: tuple(replace(finding, message=named(finding.message)) for finding in getattr(result, key))
        for key in ("findings", "repairs")
    }
    return result.model_copy(update={**found, "notes": tuple(map(named, result.notes))})
