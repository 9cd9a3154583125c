"""A disk cache of simulated room responses, which take seconds to compute and are the same in every measurement.

Entries lie in ``rooms/`` under ``$SWEEPRIG_CACHE``, or else under the user's cache directory. Any may be deleted.
"""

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

CACHE_VERSION = 2  # raise it when a change to this package alters the responses


def cached(description: str, compute: Callable[[], Real]) -> Real:
    """Return the array that `compute` gives, from the disk if it is there.

    `description` must state all that the array depends on. The key is its hash, with the versions of this cache and of
    pyroomacoustics. An entry is a zip archive of one array, named by the key: the archive's checksum reveals damage,
    and the name reveals an entry that was written for another key. Either is computed again. A cache that cannot be
    written is no error.
    """
    key = hashlib.sha256(f"{CACHE_VERSION} {version('pyroomacoustics')} {description}".encode()).hexdigest()
    path = Path(os.environ.get("SWEEPRIG_CACHE") or user_cache_path("sweeprig")) / "rooms" / f"{key}.npz"
    with suppress(Exception), zipfile.ZipFile(path) as archive:
        if archive.testzip() is None:
            with archive.open(f"{key}.npy") as entry:
                return np.asarray(np.lib.format.read_array(entry))
    responses = compute()
    with suppress(InputError), writing(path) as partial, zipfile.ZipFile(partial, "w") as archive:  # noqa: SIM117
        with archive.open(f"{key}.npy", "w", force_zip64=True) as entry:
            np.lib.format.write_array(entry, responses)
    return responses
