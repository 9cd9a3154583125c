"""Option values as people type them: `44.1k`, `20kHz`, `-6 dB`, `500ms`, `2,5` and `~/sweep.wav`.

`plain_words` rewrites a command line into plain numbers and paths before typer parses it, so every option of every
command gets this. An option's unit follows from the end of its parameter's name, or else from its metavar. A unit of
another quantity is refused, and so is a comma that can be read in two ways. Text that is no number at all is passed
on, for the option's own check to accept or refuse.
"""

import os
import re
from collections.abc import Iterator, Mapping, Sequence
from decimal import Decimal
from typing import Any, NamedTuple, get_args, get_origin

from typer import BadParameter, prompt
from typer.core import TyperOption

# The factor of each unit, by quantity. Letter case is ignored.
_UNITS = {
    "hz": {"Hz": "1", "kHz": "1e3", "k": "1e3"},
    "s": {"s": "1", "sec": "1", "ms": "1e-3", "us": "1e-6", "\u00b5s": "1e-6", "min": "60"},
    "db": {"dB": "1"},
    "dbfs": {"dB": "1", "dBFS": "1"},
    "spl": {"dB": "1", "dB SPL": "1"},
    "volts": {"V": "1", "mV": "1e-3"},
    "pa": {"V/Pa": "1", "mV/Pa": "1e-3"},
    "samples": {"samples": "1", "k": "1e3"},
    "": {"k": "1e3"},
}
_QUANTITY_OF_NAME = {
    "rate": "hz",
    **dict.fromkeys(("level", "level_db", "ceiling_db", "pulse_db"), "dbfs"),
    **dict.fromkeys(("calibrator", "full_scale_spl_db"), "spl"),
}
_QUANTITY_OF_METAVAR = {"HZ": "hz", "F1 F2": "hz", "SECONDS": "s", "S": "s", "DB": "db", "VOLTS": "volts"}
_NUMBER = re.compile(r"([-+]?(?:\d+[.,]?\d*|[.,]\d+)(?:[eE][-+]?\d{1,3})?)\s*([^\W\d_][^\d,]*)?")
_THOUSANDS = re.compile(r"[-+]?[1-9]\d{0,2},\d{3}")
_SEPARATE_UNITS = ("Hz", "kHz", "ms", "dB", "dBFS")  # which may follow as a word of their own, with no quotes
_LOWEST_LISTED_HZ = 20  # a whole number below this may be a piece of a number with a comma, as in 1,200 or 31,5


class _NumberFormat(NamedTuple):
    """What a numeric option takes."""

    option: str
    quantity: str  # a key of `_UNITS`
    whole: bool = False
    listed: bool = False  # whether commas separate several values

    def plain(self, text: str) -> str:
        """Return a value in the option's own unit, spelt as Python reads it."""
        if not self.listed:
            return self._plain_number(text)
        items = [self._plain_number(item) for item in text.split(",")]
        if self.quantity == "hz" and _may_hold_split_number(text.split(","), items):
            advice = "Write decimal points and no thousands separators, and give a low frequency its unit: 10Hz,100"
            raise self._error(f"the commas in {text!r} may lie within numbers or between them. {advice}")
        return ",".join(items)

    def _plain_number(self, text: str) -> str:
        if not (match := _NUMBER.fullmatch(text.strip().replace("\u2212", "-").replace("\u2013", "-"))):
            return text
        digits, unit = match.groups("")
        if _THOUSANDS.fullmatch(digits):
            readings = f"{digits.replace(',', '')} or {Decimal(digits.replace(',', '.')).normalize():f}"
            raise self._error(f"{text!r} may mean {readings}. Write one of those")
        value = Decimal(digits.replace(",", ".")) * self._factor(unit, text)
        if self.whole and (value != value.to_integral_value() or ("," in digits and not unit)):
            raise self._error(f"{text!r} is not a whole number")
        if self.whole:
            return str(int(value))
        return f"{value.normalize():f}" if unit else digits.replace(",", ".")

    def _factor(self, unit: str, text: str) -> Decimal:
        units = _UNITS[self.quantity]
        factors = {"": "1"} | {_fold(name): factor for name, factor in units.items()}
        if _fold(unit) not in factors:
            raise self._error(f"{text!r} has the unit {unit}. Give a bare number, or add one of: {', '.join(units)}")
        return Decimal(factors[_fold(unit)])

    def _error(self, message: str) -> BadParameter:
        return BadParameter(f"{message}.", param_hint=repr(self.option))


def _fold(unit: str) -> str:
    return "".join(unit.casefold().split())


def _may_hold_split_number(typed: list[str], plain: list[str]) -> bool:
    """Tell whether a list of frequencies, such as 1,200 or 31,5,63, may have been split within a number.

    Such a split leaves a piece that is very low or begins with a zero, in a pair or out of order.
    """
    if len(typed) < 2 or not any(item.isdecimal() and int(item) < _LOWEST_LISTED_HZ for item in typed):
        return any(re.fullmatch(r"0\d+", item) for item in typed[1:])
    try:
        values = list(map(float, plain))
    except ValueError:
        return False
    return len(values) == 2 or values not in (sorted(values), sorted(values, reverse=True))


def _number_format(option: TyperOption, value_type: Any) -> _NumberFormat | None:
    """Describe an option whose values have this type, or return None if they are not numbers."""
    parts = list(_type_parts(value_type))
    if str in parts or (float not in parts and int not in parts):
        return None
    name = option.name or ""
    ending = name.rpartition("_")[2]
    quantity = ending if ending in _UNITS else _QUANTITY_OF_METAVAR.get(option.metavar or "", "")
    listed = option.nargs == 1 and not option.multiple and any(get_origin(part) in (tuple, list) for part in parts)
    return _NumberFormat(option.opts[0], _QUANTITY_OF_NAME.get(name, quantity), whole=float not in parts, listed=listed)


def _type_parts(annotation: Any) -> Iterator[Any]:
    yield annotation
    for argument in get_args(annotation):
        if isinstance(argument, type) or get_origin(argument):
            yield from _type_parts(argument)


def plain_words(words: Sequence[str], parameters: Sequence[object], types: Mapping[str, Any]) -> list[str]:
    """Rewrite the words that follow a command's name, given typer's parameters and their values' types by name."""
    with_values = (each for each in parameters if isinstance(each, TyperOption) and not each.is_flag)
    options = {name: option for option in with_values for name in option.opts}
    plain: list[str] = []
    waiting = list(words)
    while waiting:
        word = waiting.pop(0)
        name, equals, attached = word.partition("=")
        if word == "--":
            return [*plain, word, *map(_expand_home, waiting)]
        if name not in options or (equals and not name.startswith("--")):
            plain.append(_expand_home(word))
            continue
        waiting[:0] = [attached] if equals else []
        number = _number_format(options[name], types.get(options[name].name or ""))
        plain += [name, *(_take_value(waiting, number) for _ in range(options[name].nargs) if waiting)]
    return plain


def _take_value(words: list[str], number: _NumberFormat | None) -> str:
    """Remove an option's value from the start of `words`, with its unit if that follows, and return it rewritten."""
    value = words.pop(0)
    if not number:
        return _expand_home(value)
    if words and words[0] in _SEPARATE_UNITS and not os.path.lexists(words[0]):
        value += f" {words.pop(0)}"
    return number.plain(value)


def prompt_number(question: str, quantity: str, default: str | None = None) -> float:
    """Ask on standard error until the answer is a number, which may have a unit of this quantity."""

    def parse(answer: str) -> float:
        try:
            return float(_NumberFormat("", quantity).plain(answer))
        except ValueError:
            raise BadParameter(f"{answer!r} is no number.") from None

    return float(prompt(question, default=default, value_proc=parse, err=True))


def _expand_home(text: str) -> str:
    """Expand the ~ of a path, which a shell leaves alone within quotes, after = or sim:, and on Windows."""
    scheme = text[:4] if text.lower().startswith("sim:") else ""
    path = text.removeprefix(scheme)
    return scheme + os.path.expanduser(path) if re.match(r"~($|[/\\]|\w+/)", path) else text  # noqa: PTH111
