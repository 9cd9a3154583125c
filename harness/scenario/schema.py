"""The keys of a scenario file."""

from typing import Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, model_validator

from ...core import InputError
from ...core.model import AnyCase, Model, Rate, Seed
from ..results.schema import Case, Equal

_AS_LIST = BeforeValidator(lambda value: value if isinstance(value, list | tuple) else [value])
Names = Annotated[tuple[str, ...], _AS_LIST]
Keys = dict[str, Any]


class Limits(Model):
    """A lowest value, a highest, or both."""

    min: float | None = None
    max: float | None = None

    @model_validator(mode="after")
    def _check_limits(self) -> Self:
        if self.min is None and self.max is None:
            raise InputError("give min, max or both")
        if self.min is not None and self.max is not None and self.min > self.max:
            raise InputError(f"min ({self.min:g}) is above max ({self.max:g})")
        return self


class Check(Limits):
    """Limits for one metric, which every seed of every case that it names must keep."""

    metric: str
    methods: Names | None = Field(default=None, min_length=1)
    rigs: Names | None = Field(default=None, min_length=1)

    def covers(self, case: Case) -> bool:
        """Whether the check applies to this case."""
        wanted = ((self.methods, case.method), (self.rigs, case.rig))
        return all(names is None or name.lower() in map(str.lower, names) for names, name in wanted)


class Figure(Model):
    """A table of values, each beside the published one. A row's and a column's keys choose cases, and are variables."""

    name: str = ""
    title: str
    note: str = ""
    unit: str = ""
    digits: int = Field(default=1, ge=0, le=9)
    value: str | None = None
    rows: tuple[Keys, ...] = Field(min_length=1)
    columns: tuple[Keys, ...] = Field(default=({},), min_length=1)


class Evidence(Limits):
    """An expression, all of whose values must keep the limits."""

    label: str
    value: str
    unit: str = ""


class Cause(Model):
    """What makes a claim hold: the stages to leave out, or the keys to set, after which it must not."""

    without: Names = ()
    rig: Keys = Field(default_factory=dict)
    method: Keys = Field(default_factory=dict)


class Claim(Model):
    """A statement with its evidence. One that is known not to hold says so, and then fails the run if it does."""

    text: str
    evidence: tuple[Evidence, ...] = Field(min_length=1)
    conditions: str = ""
    note: str = ""
    expect: Annotated[Literal["holds", "fails"], AnyCase] = "holds"
    cause: Cause | None = None


class Group(Model):
    """A file that only names other scenarios."""

    title: str = ""
    description: str = ""
    include: Names = Field(min_length=1)


class ScenarioFile(Model):
    """A file that describes trials."""

    title: str = ""
    description: str = ""
    source: str = ""
    rate: Rate
    rigs: Names = ()
    rig: tuple[Keys, ...] = ()
    vary: Keys = Field(default_factory=dict)
    draw: Keys = Field(default_factory=dict)
    stimulus: Keys = Field(default_factory=dict)
    method: tuple[Keys, ...] = Field(min_length=1)
    equal: Annotated[Equal, AnyCase] = "peak"
    level_db: Annotated[tuple[Annotated[float, Field(ge=-150, le=20)], ...], _AS_LIST] = Field(
        default=(-12.0,), min_length=1
    )
    band_hz: tuple[float, float] | None = None
    tail_s: tuple[float, float] | None = None
    seed: Seed = 0
    seeds: int = Field(default=1, ge=1)
    metrics: Names = ("complex_error_db", "tail_rms_db", "tail_peak_db")
    explain: bool = False
    repair: bool = False
    channels: Keys = Field(default_factory=dict)
    analysis: Keys = Field(default_factory=dict)
    plots: Annotated[int, Field(ge=0, le=1000)] | tuple[Keys, ...] = 12
    constants: dict[str, float] = Field(default_factory=dict)
    check: tuple[Check, ...] = ()
    figure: tuple[Figure, ...] = ()
    claim: tuple[Claim, ...] = ()

    @model_validator(mode="after")
    def _check_tail(self) -> Self:
        if self.tail_s and not 0 <= self.tail_s[0] < self.tail_s[1]:
            raise InputError(f"tail_s is {list(self.tail_s)}; give a start and a later end, in seconds after the peak")
        return self


def flattened(table: Keys, *, leaves: tuple[str, ...] = ()) -> Keys:
    """TOML reads noise.level_db as a table in a table. A table with a key among `leaves` is a value."""
    flat: Keys = {}
    for key, value in table.items():
        if isinstance(value, dict) and value and not value.keys() & leaves:
            flat |= {f"{key}.{inner}": each for inner, each in flattened(value, leaves=leaves).items()}
        else:
            flat[key] = value
    return flat


def value_lists(vary: Any) -> dict[str, list[Any]]:
    """The distinct values of each key under `vary`."""
    if not isinstance(vary, dict) or not all(isinstance(each, list) and each for each in flattened(vary).values()):
        raise InputError("vary must hold a list of values for each key, such as vary = { repeats = [1, 4] }")
    return {key: list({repr(value): value for value in values}.values()) for key, values in flattened(vary).items()}
