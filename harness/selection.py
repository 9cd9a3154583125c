"""Choosing cases by their rig, method, level and varied keys."""

from collections.abc import Mapping, Sequence
from typing import Any

from ..core.errors import InputError, unknown
from .results import Case


def keys_of(case: Case) -> dict[str, Any]:
    """STAGE.KEY also goes by STAGE_KEY, and by KEY alone where no other key has that name."""
    dotted = {**case.conditions, **case.varied}
    last = [key.rpartition(".")[2] for key in dotted]
    keys = {short: value for short, value in zip(last, dotted.values(), strict=True) if last.count(short) == 1}
    keys |= {key.replace(".", "_").replace("-", "_"): value for key, value in dotted.items()} | dotted
    return keys | {"rig": case.rig, "method": case.method, "level_db": case.level_db}


def matching(cases: Sequence[Case], wanted: Mapping[str, Any], inherited: Mapping[str, Any] | None = None) -> list[int]:
    """The indices of the cases that have each wanted value, or one of a list of them, in the order of those lists.

    An `inherited` key counts only for a case that has it.
    """
    rows, inherited = [keys_of(case) for case in cases], inherited or {}
    for key in wanted:
        if not any(key in row for row in rows):
            raise unknown("key of a case", key, dict.fromkeys(key for row in rows for key in row if "." not in key))
    found = {}
    for index, row in enumerate(rows):
        own = {key: value for key, value in inherited.items() if key in row} | dict(wanted)
        places = [_place(row[key], value) if key in row else -1 for key, value in own.items()]
        if -1 not in places:
            found[index] = places
    if not found:
        asked = {key: value for key, value in inherited.items() if any(key in row for row in rows)} | dict(wanted)
        raise InputError("no case has " + " and ".join(f"{key} = {value!r}" for key, value in asked.items()))
    return sorted(found, key=found.__getitem__)


def _place(value: Any, wanted: Any) -> int:
    options = wanted if isinstance(wanted, list | tuple) and value != wanted else [wanted]
    plain = [each.lower() if isinstance(each, str) else each for each in (value, *options)]
    return plain[1:].index(plain[0]) if plain[0] in plain[1:] else -1
