"""Replacing several files atomically: all of them, or none.

The new files are first written to a staging subfolder. The earlier files are moved aside before the first new one
takes its place, so the two sets never mix. The list of moves is stored before any is made. After an error the moves
are undone at once, and after a kill `roll_back_interrupted` undoes them when the folder is next used.
"""

import json
import shutil
import time
import uuid
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from pathlib import Path

from ...core import InputError
from ...core.files import write_json
from ...core.guard import before_replacing

_MOVES = "moves.json"  # in the staging folder: the list of moves
_ASIDE = "earlier"  # in the staging folder: where the earlier files wait
_STILL_S = 1.0  # a move takes milliseconds, so a process that has made none for this long was killed


def staging_folder(folder: Path) -> Path:
    """Return an unused name for a subfolder in which new files wait."""
    return folder / f"unfinished-{uuid.uuid4().hex[:8]}"


def replace_files(staged: Path, new: Sequence[str], old: Sequence[str] = ()) -> None:
    """Move the files `new` from the staging folder to its parent, and delete `old` and the staging folder.

    Files of the same names are replaced. The last of `new` arrives last, and its earlier version leaves first. So
    wherever that file is found, all that belong with it are there too.

    Renaming the staging folder commits the replacement, since a roll-back looks only in folders named unfinished-*.
    """
    folder = staged.parent
    name = ""
    old = [each for each in dict.fromkeys([*reversed(new), *old]) if (folder / each).is_file()]
    moves = {"old": [each for each in old if is_inside(folder, each)], "new": list(dict.fromkeys(new))}
    for each in moves["old"]:
        before_replacing(folder / each)
    write_json(staged / _MOVES, moves)
    try:
        for name, source, target in _steps(staged, **moves):  # noqa: B007 (the error names it)
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            (staged / _MOVES).touch()  # shows `roll_back_interrupted` that this process is alive
        done = staged.replace(folder / f".{uuid.uuid4().hex[:12]}.replaced")
    except BaseException as error:
        _undo(staged)
        if isinstance(error, OSError):
            raise InputError(f"{folder / name}: cannot be replaced: {error.strerror or error}") from error
        raise
    shutil.rmtree(done, ignore_errors=True)
    _remove_empty(folder, moves["old"])


@contextmanager
def writing_together(path: Path) -> Iterator[Path]:
    """Yield a staged name for `path`. If the block succeeds, that file and all written beside it move into place.

    An error names the final folder in place of the staging one. Adding and cutting "x" turns each folder into the text
    with which its files' paths begin.
    """
    staged = staging_folder(path.parent)
    try:
        yield staged / path.name
        replace_files(staged, sorted((each.name for each in staged.iterdir()), key=path.name.__eq__))  # `path` last
    except InputError as error:
        raise InputError(str(error).replace(str(staged / "x")[:-1], str(path.parent / "x")[:-1])) from error
    finally:
        discard_staged(staged)


def discard_staged(staged: Path) -> None:
    """Remove a staging folder, unless earlier files wait in it to be put back."""
    if not (staged / _MOVES).exists():
        shutil.rmtree(staged, ignore_errors=True)


def roll_back_interrupted(folder: Path) -> None:
    """Bring back the earlier files wherever a replacement in this folder was killed. Wait for one that still runs."""
    for moves in folder.glob(f"unfinished-*/{_MOVES}"):
        with suppress(FileNotFoundError):  # its process was alive, and has finished
            seen = None
            while seen != moves.stat().st_mtime_ns:
                seen = moves.stat().st_mtime_ns
                time.sleep(_STILL_S)
            _undo(moves.parent)


def is_inside(folder: Path, name: str) -> bool:
    """Tell whether a file name, which may come from a stored file, stays within `folder`."""
    return Path(name).name != ".." and (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _steps(staged: Path, old: list[str], new: list[str]) -> list[tuple[str, Path, Path]]:
    """Return the name, source and target of each move, in order."""
    aside = [(name, staged.parent / name, staged / _ASIDE / name) for name in old]
    return aside + [(name, staged / name, staged.parent / name) for name in new]


def _undo(staged: Path) -> None:
    """Reverse the moves that were made. This can itself be interrupted and run again."""
    if not (staged / _MOVES).exists():
        return
    try:
        moves = json.loads((staged / _MOVES).read_bytes())
        steps = _steps(staged, **moves)
        if not all(is_inside(staged.parent.absolute(), str(path.absolute())) for _, *paths in steps for path in paths):
            raise ValueError("it names a file outside the folder")
        for _, source, target in reversed(steps):
            if target.is_file() and not source.exists():
                source.parent.mkdir(parents=True, exist_ok=True)
                target.replace(source)
        (staged / _MOVES).unlink()
    except (OSError, ValueError, TypeError) as error:
        raise InputError(f"{staged / _MOVES}: the files in {staged / _ASIDE} cannot be put back: {error}") from error
    _remove_empty(staged, [f"{_ASIDE}/{name}" for name in moves["old"]])
    _remove_empty(staged.parent, moves["new"])


def _remove_empty(folder: Path, names: Sequence[str]) -> None:
    """Remove the subfolders that held these files, where they are empty."""
    for parent in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()
