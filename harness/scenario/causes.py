"""Taking a claim's cause out of a scenario, to show that the claim can fail."""

from dataclasses import replace

from ...core.errors import InputError, blame, unknown
from ...sim import Rig
from .file import Cause, flattened
from .methods import MethodEntry
from .rigs import changed, own_keys, stage_names
from .setup import Setup


def methods_without(cause: Cause, methods: list[MethodEntry]) -> list[MethodEntry]:
    """A key is set for every method that has it, or as NAME.KEY for one."""
    keys, used, changed_methods = flattened(cause.method), set[str](), []
    for entry in methods:
        own = {}
        for key, value in keys.items():
            bare = key.removeprefix(f"{entry.name}.")
            if bare in (*entry.kind.model_fields, "repair") or bare.partition(".")[0] in (
                "analysis",
                "channels",
                "arguments",
            ):
                own[bare] = value
                used.add(key)
        changed_methods.append(replace(entry, forced=own))
    if unused := keys.keys() - used:
        raise InputError(f"cause: no method has the key {min(unused)}")
    return changed_methods


def rigs_without(cause: Cause, setups: list[Setup]) -> list[Setup]:
    """Each rig loses the stages, and takes the keys, that it has."""
    keys, stages, ablated = flattened(cause.rig), set[str](), []
    for setup in setups:
        if not isinstance(rig := setup.device, Rig):
            raise InputError("a cause can be taken out of a virtual rig only")
        stages |= set(stage_names(rig))
        own = own_keys(rig, keys)
        with blame("cause"):
            rig = changed(rig, own, [name for name in cause.without if name in stage_names(rig)])
        ablated.append(
            replace(setup, device=rig, draw={k: v for k, v in own_keys(rig, setup.draw).items() if k not in own})
        )
    for name in (*cause.without, *(key.partition(".")[0] for key in keys)):
        if name not in stages:
            raise InputError(f"cause: {unknown('stage', name, sorted(stages))}")
    return ablated
