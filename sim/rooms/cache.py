"""Keeping computed rooms on disk."""

import hashlib
import os
import zipfile
from collections.abc import Callable
from contextlib import suppress
from importlib.metadata import version
from pathlib import Path

import numpy as np
from platformdirs import user_cache_path

from ...core import InputError
from ...core.arrays import Real
from ...core.files import writing

_RECIPE = 2  # raise it when a change to this package alters the responses


def cached(description: str, compute: Callable[[], Real]) -> Real:
    """What `compute` returns, from the disk if `description` was computed before with this pyroomacoustics.

    A damaged entry is rebuilt, and a cache that cannot be written is done without.
    """
    key = hashlib.sha256(f"{_RECIPE} {version('pyroomacoustics')} {description}".encode()).hexdigest()
    path = Path(os.environ.get("SWEEPRIG_CACHE") or user_cache_path("sweeprig")) / "rooms" / f"{key}.npz"
    # The archive's checksum shows damage, and the name inside shows an entry that was written for another key.
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        if archive.testzip() is None:
            with archive.open(f"{key}.npy") as entry:
                stored: Real = np.lib.format.read_array(entry)
            return stored
    responses = compute()
    with suppress(InputError), writing(path) as partial, zipfile.ZipFile(partial, "w") as archive:  # noqa: SIM117
        with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
            np.lib.format.write_array(entry, responses)
    return responses
