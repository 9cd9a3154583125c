"""Writing impulse responses as SOFA files (AES69), the exchange format of spatial audio.

This needs the optional package sofar.
"""

import contextlib
import io
from importlib.metadata import version
from pathlib import Path

import numpy as np

from ...core import InputError, Signal
from ...core.files import writing
from ...core.sofa import MISSING_PACKAGE


def write_sofa(path: Path, response: Signal, receivers: int, title: str) -> None:
    """Write a response in SOFA's convention GeneralFIR.

    Each group of `receivers` channels, such as the two ears of a dummy head, is one SOFA measurement. `Data.Delay`
    holds the time of the first sample, in samples. The file appears whole or not at all.
    """
    try:
        import sofar
    except ImportError as error:
        raise InputError(MISSING_PACKAGE) from error
    sofa = sofar.Sofa("GeneralFIR")
    sofa.Data_IR = response.samples.reshape(-1, receivers, response.length)
    sofa.Data_SamplingRate = response.rate
    sofa.Data_Delay = np.full((1, receivers), response.start_s * response.rate)
    sofa.ReceiverPosition = np.zeros((receivers, 3))
    sofa.GLOBAL_Title = title
    sofa.GLOBAL_Comment = "The positions are not known, and hold placeholders."
    sofa.GLOBAL_ApplicationName = "sweeprig"
    sofa.GLOBAL_ApplicationVersion = version("sweeprig")
    with writing(path) as partial, contextlib.redirect_stdout(io.StringIO()):  # sofar prints its progress
        suffixed = partial.with_suffix(".sofa")  # sofar insists on this suffix
        try:
            with contextlib.chdir(partial.parent):  # on Windows, netCDF opens only a path of ASCII letters
                sofar.write_sofa(suffixed.name, sofa)
            suffixed.replace(partial)
        except RuntimeError as error:  # how netCDF reports a full disk
            raise OSError(str(error)) from error
        finally:
            suffixed.unlink(missing_ok=True)
