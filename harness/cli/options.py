"""The options that several commands share."""

from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from .groups import Group

MethodName = Annotated[str, Argument(metavar="METHOD", help="A method from `sweeprig list`.", show_default=False)]
RigName = Annotated[str, Argument(metavar="RIG", help="A built-in rig, or a TOML file.", show_default=False)]
OutFolder = Annotated[Path, Option("--out", metavar="DIR", help="The result folder.", show_default=False)]
OutFile = Annotated[Path, Option("--output", "-o", metavar="FILE.wav", help="The file to write.", show_default=False)]
Seed = Annotated[int, Option(min=0, metavar="N", help="The seed of all that is random.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace what is already there.")]
NoReport = Annotated[bool, Option("--no-report", help="Skip the HTML report.")]
AsJson = Annotated[bool, Option("--json", help="Print the result as JSON, for scripts.")]
DeviceSpec = Annotated[
    str, Option("--device", metavar="SPEC", help="sim:RIG for a virtual rig, or hw:NAME for a soundcard.")
]


def band_option(text: str) -> Any:
    """--band, with what the command does with it."""
    return Option(metavar="F1 F2", help=text)


Edges = tuple[float, float] | None
Band = Annotated[Edges, band_option("The band to score, in Hz.")]

StimulusFlags = Annotated[dict[str, Any], Group("Stimulus options", "...analysis.methods:METHODS")]
TurnFlags = Annotated[dict[str, Any], Group("Outputs", "...analysis.methods.turns:Turns")]
InputFlags = Annotated[dict[str, Any], Group("Inputs", "..measurement.devices:Inputs")]
DeviceFlags = Annotated[dict[str, Any], Group("Inputs and device", "..measurement.devices:DeviceOptions")]
TakeFlags = Annotated[dict[str, Any], Group("On a soundcard", "..measurement.recording:Takes")]
AnalysisFlags = Annotated[dict[str, Any], Group("Corrections and analyses", "..measurement.processing:Processing")]
