"""The harness from Python: analysing a capture into a result folder, and opening any result folder.

`analyze` and `Result` run the same code as the command line, so they write and read the same files.
"""

import html
import json
import os
import weakref
from contextlib import ExitStack
from pathlib import Path
from tempfile import TemporaryDirectory
from typing import TYPE_CHECKING, Any

from ..analysis import Method, Turns
from ..core import Capture, Finding, Signal
from .measurement.devices import Inputs
from .measurement.files import open_result_folder
from .measurement.pipeline import Plan
from .measurement.processing import Processing, Processor
from .measurement.save import store_capture
from .results.folder import load_estimate, read_measurement
from .results.schema import RESULT, read_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """The stored result of any command. In a notebook it shows itself as its report.

    Parameters
    ----------
    folder : str or path
        A result folder, which holds result.json.

    Raises
    ------
    InputError
        If the folder holds no result, or a damaged one.
    """

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._result = read_result(self.folder)

    @property
    def data(self) -> dict[str, Any]:
        """The contents of result.json, whose keys docs/files.md explains."""
        return dict(json.loads((self.folder / RESULT).read_bytes()))

    @property
    def findings(self) -> tuple[Finding, ...]:
        """The faults that were found in the measurement."""
        return self._result.findings

    @property
    def response(self) -> Signal:
        """The impulse response, timed from the stimulus's start. Only a result of `measure` or `analyze` has one."""
        return load_estimate(self.folder, read_measurement(self.folder)).response

    def figures(self) -> list["Figure"]:
        """Draw the report's plots anew, and return them as matplotlib figures."""
        from .report.canvas import collect_figures
        from .report.pages import render_report

        with collect_figures() as figures:
            render_report(self.folder, self._result)
        return figures

    def _repr_html_(self) -> str:
        from .report.pages import render_report

        report = html.escape(render_report(self.folder, self._result))
        return f'<iframe sandbox srcdoc="{report}" style="width: 100%; height: 48rem; border: 0"></iframe>'

    def __repr__(self) -> str:
        return f"Result({str(self.folder)!r})"


def analyze(
    capture: Capture,
    method: Method | None = None,
    *,
    out: str | os.PathLike[str] | None = None,
    overwrite: bool = False,
    **options: Any,
) -> Result:
    """Analyse a capture and store the result, as `sweeprig analyze --no-report` does.

    Parameters
    ----------
    capture : Capture
        The recording and its stimulus.
    method : Method, optional
        The method that made the stimulus. Without one, the stimulus is taken as an arbitrary signal.
    out : str or path, optional
        The result folder. By default it is a temporary one, which lasts as long as the returned object.
    overwrite : bool
        Whether an earlier result in `out` may be replaced.
    **options
        The keys of a scenario's [analysis] table, such as ``gate_s=0.005`` or ``export="room"``.

    Returns
    -------
    Result
        The stored result.
    """
    plan = Plan(method, Turns(), Inputs(), Processor(Processing(**options), capture.recording.rate))
    with ExitStack() as cleanup:
        if out is None:
            out = cleanup.enter_context(TemporaryDirectory(prefix="sweeprig-", ignore_cleanup_errors=True)) + "/result"
        store_capture(open_result_folder(Path(out), overwrite=overwrite), capture, plan, source="a capture")
        result = Result(out)
        weakref.finalize(result, cleanup.pop_all().close)  # a temporary folder lasts as long as the result
    return result
