"""A result in Python, which shows itself in a notebook."""

import html
import json
import os
import shutil
import tempfile
import weakref
from pathlib import Path
from typing import TYPE_CHECKING, Any

from ..analysis import Method, Turns
from ..core import Capture, Finding, Signal
from .measurement.devices import Inputs
from .measurement.pipeline import Plan
from .measurement.processing import Processing, Processor
from .measurement.save import store_capture
from .results.folder import ResultFolder, measurement_in, stored_estimate
from .results.schema import RESULT, read_result

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Result:
    """The result folder of any command."""

    def __init__(self, folder: str | os.PathLike[str]) -> None:
        self.folder = Path(folder)
        self._result = read_result(self.folder)

    @property
    def data(self) -> dict[str, Any]:
        """All that result.json holds."""
        return dict(json.loads((self.folder / RESULT).read_bytes()))

    @property
    def findings(self) -> tuple[Finding, ...]:
        """What its reader should know."""
        return self._result.findings

    @property
    def response(self) -> Signal:
        """A measurement's impulse response, on its time axis."""
        return stored_estimate(self.folder, measurement_in(self.folder)).response

    def figures(self) -> list["Figure"]:
        """The report's plots, made anew."""
        from .report.canvas import collected
        from .report.pages import page

        with collected() as figures:
            page(self.folder, self._result)
        return figures

    def _repr_html_(self) -> str:
        from .report.pages import page

        report = html.escape(page(self.folder, self._result))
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
    """What `sweeprig analyze --no-report` does. `options` are the keys of a scenario's [analysis].

    Without `out`, the folder is a temporary one that lasts as long as the result.
    """
    plan = Plan(method, Turns(), Inputs(), Processor(Processing(**options), capture.recording.rate))
    path = Path(tempfile.mkdtemp(prefix="sweeprig-")) / "result" if out is None else Path(out)
    try:
        store_capture(ResultFolder(path, overwrite=overwrite), capture, plan, source="a capture")
    except BaseException:
        if out is None:
            shutil.rmtree(path.parent, ignore_errors=True)
        raise
    result = Result(path)
    if out is None:
        weakref.finalize(result, shutil.rmtree, path.parent, ignore_errors=True)
    return result
