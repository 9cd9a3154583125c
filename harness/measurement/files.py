"""The files of a result folder: which names belong to a result, and the raw files that allow a new analysis.

The names decide whether a folder already holds a result, and what overwriting may delete. Any kind of result can
replace any other, so they cover every command. Those of the analyses follow from their entries in `exports`.
"""

from pathlib import Path

from ...analysis.deconvolution.reference import append_reference_channel
from ...core import Capture
from ..results.folder import IR, RAW_CAPTURE, RAW_STIMULUS, REPORT, ResultFolder
from ..results.schema import RESULT
from ..results.stimulus_file import parameters_path, write_parameters
from .exports import EXPORTS
from .pipeline import Plan
from .processing import CURVE_NAMES

COMPARISON_CURVES = ("first", "second", "difference")  # the stems of the FRD files of `compare`
RESULT_FILES = (
    *(RESULT, REPORT, f"{RAW_STIMULUS}*", RAW_CAPTURE, IR),
    *("cases", "captures", "cases.csv", "trials.csv", "errors.txt"),  # of a run
    *(f"{stem}.wav" for stem in ("truth", "gated", "spliced", "mls", "spoiled-[0-9]*")),
    *(f"{stem}{channel}.frd" for stem in (*CURVE_NAMES, *COMPARISON_CURVES) for channel in ("", "-[0-9]*")),
    *(f"{output.name}.csv" for export in EXPORTS for output in export.stored_outputs),
    *(pattern for export in EXPORTS for pattern in export.other_files),
)


def open_result_folder(path: Path, *, overwrite: bool, resumable: bool = False) -> ResultFolder:
    """Prepare a folder for the result of any command.

    Parameters
    ----------
    path : Path
        The folder, which need not exist.
    overwrite : bool
        Whether an earlier result there may be replaced.
    resumable : bool
        Whether the files wait in a subfolder of fixed name, so that an interrupted run can go on.

    Returns
    -------
    ResultFolder
        The folder, with nothing written yet.

    Raises
    ------
    InputError
        If `path` is a file, or holds an earlier result and `overwrite` is false.
    """
    return ResultFolder(path, RESULT_FILES, overwrite=overwrite, resumable=resumable)


def frd_name(stem: str, channel: int) -> str:
    """Name the FRD file of one channel, counted from 1: response.frd, response-2.frd and so on."""
    return f"{stem}.frd" if channel == 1 else f"{stem}-{channel}.frd"


def store_recording(folder: ResultFolder, capture: Capture, name: str) -> None:
    """Store a capture's recording with no loss, with any reference as the last channel."""
    folder.store_raw(name, (append_reference_channel(capture) if capture.reference else capture).recording)


def store_raw_files(folder: ResultFolder, capture: Capture, plan: Plan) -> None:
    """Store all that is needed to analyse a capture again: the recording, the stimulus and its parameters."""
    store_recording(folder, capture, RAW_CAPTURE)
    folder.store_raw(RAW_STIMULUS, capture.played)
    if plan.method:
        write_parameters(folder.file(parameters_path(Path(RAW_STIMULUS)).name), plan.method, plan.turns)
