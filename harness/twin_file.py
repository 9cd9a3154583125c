"""A twin as a rig file that a person can read."""

import json
import textwrap
from typing import Any

from ..core.files import FORMAT
from .twin import Twin

_WIDTH = 110
_ABOUT = {
    "hammerstein": "The input to each power, through that power's kernel.",
    "impulse_response": "The linear response.",
    "noise": "shape_db holds pairs of Hz and dB per hertz.",
}


def rig_text(twin: Twin) -> str:
    """The notes as comments, then the limits, then the stages."""
    title = _printable(f"A twin of {twin.source}.")
    lines = [line for note in (title, *twin.notes) for line in _comment(note)]
    lines += [f"format = {FORMAT}", f"description = {_value(title)}"]
    lines += ["", "[holds]", *(f"{key} = {_value(value)}" for key, value in twin.holds.model_dump().items())]
    for stage in twin.stages:
        lines += ["", *_comment(_ABOUT.get(stage["kind"], "")), "[[stage]]"]
        lines += [f"{key} = {_value(value)}" for key, value in stage.items()]
    return "\n".join(lines) + "\n"


def _comment(text: str) -> list[str]:
    return textwrap.wrap(_printable(text), _WIDTH, initial_indent="# ", subsequent_indent="#   ")


def _printable(text: str) -> str:
    return "".join(letter if letter.isprintable() else " " for letter in text)


def _value(value: Any) -> str:
    """JSON's numbers, strings and lists are TOML's too. A long list of tables or rows is broken between them."""
    if isinstance(value, dict):
        return "{ " + ", ".join(f"{key} = {_value(entry)}" for key, entry in value.items()) + " }"
    if isinstance(value, list) and value and isinstance(value[0], dict | list):
        entries = [f"{_value(entry)}," for entry in value]
        each = max(_WIDTH // (max(map(len, entries)) + 1), 1) if isinstance(value[0], list) else 1
        return "\n  ".join(["[", *(" ".join(entries[at : at + each]) for at in range(0, len(entries), each))]) + "\n]"
    return json.dumps(value, ensure_ascii=False)
