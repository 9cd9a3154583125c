"""The finished trials of a run, each stored whole or not at all, so that a run that is killed can go on."""

import json
import sqlite3
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ..core import InputError
from .results import TrialMetrics

JOURNAL = "journal.sqlite"


class Journal:
    """Cases are numbered through the whole run. `fingerprint` tells this run from any other."""

    def __init__(self, folder: Path, fingerprint: str) -> None:
        self._path = folder / JOURNAL
        with self._guarded():
            folder.mkdir(parents=True, exist_ok=True)
            self._base = sqlite3.connect(self._path, isolation_level=None, timeout=0)
            try:
                self._base.executescript("""
                    pragma locking_mode = exclusive; pragma journal_mode = wal; pragma synchronous = normal;
                    pragma cache_size = -512;
                    create table if not exists run (fingerprint text);
                    create table if not exists trial (
                        number integer, place integer, metrics text, extras text, primary key (number, place)
                    );
                """)
                self._base.execute("insert into run select ? where not exists (select * from run)", (fingerprint,))
                self.matches = self._base.execute("select fingerprint from run").fetchone()[0] == fingerprint
            except sqlite3.Error:
                self._base.close()
                raise

    def close(self) -> None:
        """Release the file."""
        self._base.close()

    def __len__(self) -> int:
        return int(self._base.execute("select count(*) from trial").fetchone()[0])

    def has(self, number: int, place: int) -> bool:
        """Whether the case's trial with this index among the seeds is done."""
        return bool(
            self._base.execute("select 1 from trial where number = ? and place = ?", (number, place)).fetchone()
        )

    def add(self, number: int, place: int, metrics: TrialMetrics, extras: dict[str, Any]) -> None:
        """`extras` is what else the result needs of the trial."""
        with self._guarded():
            row = (number, place, metrics.model_dump_json(), json.dumps(extras))
            self._base.execute("insert or replace into trial values (?, ?, ?, ?)", row)

    def texts(self) -> Iterator[str]:
        """Every trial's metrics as JSON, in order."""
        return (row[0] for row in self._base.execute("select metrics from trial order by number, place"))

    def trials(self, number: int) -> Iterator[tuple[TrialMetrics, dict[str, Any]]]:
        """One case's, in the order of its seeds."""
        query = "select metrics, extras from trial where number = ? order by place"
        for metrics, extras in self._base.execute(query, (number,)):
            yield TrialMetrics(**json.loads(metrics)), json.loads(extras)

    @contextmanager
    def _guarded(self) -> Iterator[None]:
        try:
            yield
        except (sqlite3.Error, OSError) as error:
            busy = (
                "another run is writing there" if "locked" in str(error) else f"{error}. Free some space, or delete it"
            )
            raise InputError(f"{self._path}: cannot be used: {busy}") from error
