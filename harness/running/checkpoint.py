"""The files of a run. Each is written trial by trial, so that memory does not grow with their number.

The finished trials of a run, each stored whole or not at all, so that a run that is killed can go on.
"""

import csv
import json
import sqlite3
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from ...core import InputError
from ...core.files import writing
from ..results.folder import REPORT, UNFINISHED, ResultFolder
from ..results.schema import RESULT, Case, Run, TrialMetrics
from ..scenario import Scenario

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


_FORMULA = ("=", "+", "-", "@", "\t", "\r")  # what a spreadsheet would work out


def write_run(folder: ResultFolder, result: Run, scenarios: Sequence[Scenario], journal: Journal) -> Run:
    """Write result.json, the tidy tables and any tracebacks. The folder then lists all that lies in it."""
    setups = [setup for scenario in scenarios for setup in scenario.setups]
    keys = list(dict.fromkeys(key for setup in setups for key in (*setup.case.conditions, *setup.case.varied)))
    drawn = list(dict.fromkeys(key for setup in setups for key in setup.draw if key not in keys))
    head = ["scenario", "rig", "method", "level_db", *keys]

    def trials() -> Iterator[list[Any]]:
        yield [*head, *drawn, "seed", "metric", "value", "reason"]
        for number, setup in enumerate(setups, 1):
            for trial, _ in journal.trials(number):
                start = [*_cells(trial.case, keys, trial.drawn), *map(trial.drawn.get, drawn), trial.seed]
                yield from ([*start, name, trial.values.get(name), trial.absent.get(name)] for name in setup.metrics)

    def cases() -> Iterator[list[Any]]:
        yield [*head, "metric", "seeds", "mean", "deviation", "low", "high"]
        for case in result.cases:
            for name, each in case.statistics.items():
                yield [
                    *_cells(case.case, keys, {}),
                    name,
                    each.count,
                    each.mean,
                    each.deviation,
                    *(each.interval or (None, None)),
                ]

    _write_csv(folder.location / "trials.csv", trials())
    _write_csv(folder.location / "cases.csv", cases())
    if result.failed_trials:
        failed = (
            (trial, extras) for n in range(1, len(setups) + 1) for trial, extras in journal.trials(n) if trial.failed
        )
        _write(
            folder.location / "errors.txt", (f"{t.case.title}, seed {t.seed}:\n{e['traceback']}\n" for t, e in failed)
        )
    result = result.model_copy(
        update={"files": folder.adopt(but=(f"{JOURNAL}*", f"{UNFINISHED}/{RESULT}", REPORT, ".*.partial"))}
    )
    _write(folder.file(RESULT), _json(result, journal.texts()))
    return result


def _cells(case: Case, keys: Sequence[str], drawn: dict[str, Any]) -> list[Any]:
    return [
        case.scenario,
        case.rig,
        case.method,
        case.level_db,
        *map((drawn | case.conditions | case.varied).get, keys),
    ]


def _json(result: Run, trials: Iterable[str]) -> Iterator[str]:
    """What grows with the cases or the trials comes last, with one entry a line."""
    long: dict[str, Iterable[Any]] = {
        key: (each.model_dump(mode="json") for each in getattr(result, key)) for key in ("maps", "cases", "checks")
    }
    head = result.model_copy(update=dict.fromkeys(long, ())).to_json()
    yield json.dumps({k: v for k, v in head.items() if k not in long}, indent=2, allow_nan=False).removesuffix("\n}")
    for key, entries in (long | {"metrics": map(json.loads, trials)}).items():
        yield f',\n  "{key}": ['
        yield from (f"{',' * bool(at)}\n    {json.dumps(entry, allow_nan=False)}" for at, entry in enumerate(entries))
        yield "\n  ]"
    yield "\n}\n"


def _write(path: Path, parts: Iterable[str]) -> None:
    with writing(path) as partial, partial.open("w", encoding="utf-8", errors="replace", newline="\n") as file:
        file.writelines(parts)


def _write_csv(path: Path, rows: Iterable[list[Any]]) -> None:
    with writing(path) as partial, partial.open("w", encoding="utf-8", errors="replace", newline="") as file:
        csv.writer(file, lineterminator="\n").writerows([_text(cell) for cell in row] for row in rows)


def _text(cell: Any) -> Any:
    return f"'{cell}" if isinstance(cell, str) and cell.lstrip(" ").startswith(_FORMULA) else cell
