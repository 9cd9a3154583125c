"""Lists of names, at once: nothing heavy is imported here, and the catalogue is kept on disk."""

import json
import os
import shutil
import sys
import textwrap
import zlib
from contextlib import suppress
from pathlib import Path
from typing import Any, get_args

Groups = dict[str, dict[str, Any]]


def show_groups(groups: Groups, *, as_json: bool) -> None:
    """Print a titled list for each group."""
    if as_json:
        print(json.dumps(groups, indent=2))
        return
    lines, width = [], max(shutil.get_terminal_size().columns, 60)
    for title, entries in groups.items():
        indent = min(max(map(len, entries), default=0) + 4, width // 2)
        lines.append(title.capitalize())
        for name, text in entries.items():
            first = f"  {name}  ".ljust(indent)
            lines += textwrap.wrap(text, width, initial_indent=first, subsequent_indent=" " * indent) or [first]
        lines.append("")
    encoding = sys.stdout.encoding or "utf-8"
    print("\n".join(lines).encode(encoding, "replace").decode(encoding))


def _newest(folder: str) -> int:
    """When anything in it last changed. pathlib would take longer than all else here."""
    entries = [entry for entry in os.scandir(folder) if entry.name != "__pycache__"]
    return max(
        (_newest(entry.path) if entry.is_dir() else entry.stat().st_mtime_ns for entry in entries), default=0
    ) + len(entries)


def stored_catalogue() -> Groups:
    """Making it imports every method and stage. It is made anew when a file of ours changes, or a package is added."""
    root = Path(__file__).parent.parent.parent
    folders = [os.fspath(root / name) for name in ("analysis", "harness", "scenarios", "sim")]
    stamp = [*map(_newest, folders), *(os.stat(entry).st_mtime_ns for entry in sys.path if os.path.isdir(entry))]  # noqa: PTH112, PTH116
    if not (cache := os.environ.get("SWEEPRIG_CACHE")):
        from platformdirs import user_cache_dir

        cache = user_cache_dir("sweeprig")
    path = Path(cache, f"catalogue-{zlib.crc32(os.fsencode(root)):08x}.json")
    with suppress(OSError, ValueError, KeyError, TypeError):
        if (stored := json.loads(path.read_bytes()))["stamp"] == stamp:
            return {title: dict(entries) for title, entries in stored["groups"].items()}
    from ...core import InputError
    from ...core.files import write_json
    from ...core.plugins import Role, installed
    from .catalogue import catalogue

    groups = catalogue()
    if not any(map(installed, get_args(Role))):  # a plugin's files are not watched
        with suppress(InputError):
            write_json(path, {"stamp": stamp, "groups": groups})
    return groups
