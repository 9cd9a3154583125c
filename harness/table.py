"""Tables of results, and their CSV files. An absent value is NaN here, and an empty cell there."""

import csv
import io
from collections.abc import Iterable, Mapping
from pathlib import Path

import numpy as np
from numpy.typing import ArrayLike

from ..analysis.tables import Masked
from ..core import InputError
from ..core.arrays import Real
from ..core.files import reading, write_text

Table = dict[str, np.ndarray]  # columns of equal length, of which `channel` is the first

TEXT_COLUMN = "reasons"


def tabulate(axes: Mapping[str, ArrayLike], columns: Mapping[str, Masked], first_channel: int = 1) -> Table:
    """A row for each channel and each point of the axes, from columns of the shape (channels, *axes)."""
    channels = first_channel + np.arange(len(next(iter(columns.values()))))
    grids = np.meshgrid(channels, *map(np.asarray, axes.values()), indexing="ij")
    table = {name: grid.ravel() for name, grid in zip(("channel", *axes), grids, strict=True)}
    return table | {name: np.ma.filled(values, np.nan).ravel() for name, values in columns.items()}


def joined(tables: Iterable[Table]) -> Table:
    """The rows of them all."""
    parts = list(tables)
    return {name: np.concatenate([part[name] for part in parts]) for name in parts[0]} if parts else {}


def of_channel(table: Table, channel: int) -> Table:
    """The rows of one channel, counted from 1."""
    return {name: values[table["channel"] == channel] for name, values in table.items()}


def write_csv(path: Path, table: Table) -> None:
    """Write a header and the rows, with 8 significant digits."""
    numbers = np.column_stack([values for name, values in table.items() if name != TEXT_COLUMN]) + 0.0
    row = ",".join(["%.8g"] * numbers.shape[1]) + "\n"
    lines = ((row * len(numbers)) % tuple(numbers.ravel().tolist())).replace("nan", "")
    if TEXT_COLUMN in table:  # which is the last
        text = io.StringIO()
        rows = zip(lines.splitlines(), table[TEXT_COLUMN], strict=True)
        csv.writer(text, lineterminator="\n").writerows([*line.split(","), reason] for line, reason in rows)
        lines = text.getvalue()
    write_text(path, ",".join(table) + "\n" + lines)


def read_csv(path: Path) -> Table:
    """Read what `write_csv` wrote."""
    with reading(path), path.open(encoding="utf-8-sig", newline="") as file:
        try:
            header, *rows = csv.reader(file)
            columns = dict(zip(header, zip(*rows, strict=True), strict=True))
            return {
                name: np.array(cells) if name == TEXT_COLUMN else _numbers(cells) for name, cells in columns.items()
            }
        except (ValueError, csv.Error) as error:
            raise InputError(f"not the table that sweeprig wrote ({error})") from error


def _numbers(cells: Iterable[str]) -> Real:
    return np.array([float(cell or "nan") for cell in cells])
