"""Putting several files in place of earlier ones: all of them, or none.

The earlier files are moved aside before the first new one comes, so the two never mix. The moves are written down
first. An error undoes them at once, and after a kill `restore` does.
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

_MOVES, _ASIDE = "moves.json", "earlier"
_STILL_S = 1.0  # a swap that has moved nothing for so long was killed


def staging(folder: Path) -> Path:
    """A new name for a subfolder in which files wait."""
    return folder / f"unfinished-{uuid.uuid4().hex[:8]}"


def swap(staged: Path, new: Sequence[str], old: Sequence[str] = ()) -> None:
    """Move `new` from `staged` to the folder above, in place of `old` and their namesakes, and remove `staged`.

    The last of `new` comes last and its namesake goes first, so where it is, all that belong with it are.
    """
    folder, name = staged.parent, ""
    old = [each for each in dict.fromkeys([*reversed(new), *old]) if (folder / each).is_file()]
    moves = {"old": [each for each in old if inside(folder, each)], "new": list(dict.fromkeys(new))}
    write_json(staged / _MOVES, moves)
    try:
        for name, source, target in _steps(staged, **moves):  # noqa: B007 (the error names it)
            target.parent.mkdir(parents=True, exist_ok=True)
            source.replace(target)
            (staged / _MOVES).touch()
        done = staged.replace(folder / f".{uuid.uuid4().hex[:12]}.replaced")
    except BaseException as error:
        _undo(staged)
        if isinstance(error, OSError):
            raise InputError(f"{folder / name}: cannot be replaced: {error.strerror or error}") from error
        raise
    shutil.rmtree(done, ignore_errors=True)
    _remove_empty(folder, moves["old"])


@contextmanager
def together(path: Path) -> Iterator[Path]:
    """Yield a name for `path` in a new subfolder. All that is written there takes its place if the block succeeds."""
    staged = staging(path.parent)
    try:
        yield staged / path.name
        swap(staged, sorted((each.name for each in staged.iterdir()), key=path.name.__eq__))
    except InputError as error:
        raise InputError(str(error).replace(str(staged / "x")[:-1], str(path.parent / "x")[:-1])) from error
    finally:
        if not (staged / _MOVES).exists():
            shutil.rmtree(staged, ignore_errors=True)


def restore(folder: Path) -> None:
    """Bring back the earlier files of any swap in this folder that was killed."""
    for moves in folder.glob(f"unfinished-*/{_MOVES}"):
        with suppress(FileNotFoundError):  # it was alive, and has ended
            seen = None
            while seen != (seen := moves.stat().st_mtime_ns):
                time.sleep(_STILL_S)
            _undo(moves.parent)


def inside(folder: Path, name: str) -> bool:
    """Whether a name that a file gives stays within the folder."""
    return Path(name).name != ".." and (folder / name).parent.resolve().is_relative_to(folder.resolve())


def _steps(staged: Path, old: list[str], new: list[str]) -> list[tuple[str, Path, Path]]:
    aside = [(name, staged.parent / name, staged / _ASIDE / name) for name in old]
    return aside + [(name, staged / name, staged.parent / name) for name in new]


def _undo(staged: Path) -> None:
    """It can itself be cut short, and run again."""
    if not (staged / _MOVES).exists():
        return
    try:
        moves = json.loads((staged / _MOVES).read_bytes())
        steps = _steps(staged, **moves)
        if not all(inside(staged.parent.absolute(), str(path.absolute())) for _, *paths in steps for path in paths):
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
    """The subfolders in which these files lay."""
    for parent in sorted({parent for name in names for parent in Path(name).parents[:-1]}, reverse=True):
        with suppress(OSError):
            (folder / parent).rmdir()
