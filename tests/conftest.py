import gc
import os
from pathlib import Path

import pytest
from hypothesis import settings

settings.register_profile("seeded", derandomize=True, database=None, deadline=None, max_examples=30)
settings.load_profile("seeded")


def pytest_collection_finish():
    """Spare the garbage collector all that has been imported, and run it less often."""
    gc.freeze()
    gc.set_threshold(10_000)


@pytest.fixture(scope="session", autouse=True)
def _own_cache(tmp_path_factory):
    """No test reads or fills the user's cache of rooms. The workers of one run share theirs."""
    folder = tmp_path_factory.getbasetemp()
    with pytest.MonkeyPatch.context() as patch:
        patch.setenv(
            "SWEEPRIG_CACHE", str((folder.parent if "PYTEST_XDIST_WORKER" in os.environ else folder) / "cache")
        )
        yield


@pytest.fixture(scope="session")
def data():
    """The folder of real recordings, which belong to other people and are not part of the project."""
    folder = os.environ.get("SWEEPRIG_TEST_DATA")
    if not folder:
        pytest.skip("SWEEPRIG_TEST_DATA does not name the folder of real recordings")
    return Path(folder)
