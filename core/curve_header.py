"""What the columns of a curve file are, from the names and units in its header.

Programs put the names on one line and the units on another, or both together, between tabs, commas or mere spaces. A
title may hold the same words. So a line counts as the header only if it splits into a name for each column, and those
make sense together. Without such a line the columns are those of an FRD file: Hz, dB and degrees.
"""

import csv
import math
import re
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from .arrays import Complex, Real
from .numeric_text import in_ascii


class Quantity(Enum):
    """What a column holds."""

    FREQUENCY = auto()
    DECIBELS = auto()
    LINEAR = auto()  # a magnitude in pascals, volts or ohms, or as a ratio
    MAGNITUDE = auto()  # with no unit
    REAL = auto()
    IMAGINARY = auto()
    DEGREES = auto()  # a phase with a unit
    PHASE = auto()  # with none
    OTHER = auto()  # such as coherence, distortion or time
    UNKNOWN = auto()


class Column(NamedTuple):
    """One column, counted from 0. `scale` brings its values to Hz, to degrees, or to multiples of `reference`."""

    index: int  # type: ignore[assignment]
    name: str
    quantity: Quantity
    scale: float = 1.0
    reference: str = ""
    is_impedance: bool = False


def _words(pattern: str) -> re.Pattern[str]:
    """Compile a pattern of whole words. Unlike for \\b, an underscore or a digit ends a word."""
    return re.compile(rf"(?<![^\W\d_])(?:{pattern})(?![^\W\d_])")


_HEADER_LINES = 8  # with words, above the rows, among which the names are looked for
_MAX_NAME = 200  # characters of a column's name that are looked at
_REFERENCE_PA = 20e-6
_PREFIXES = {"": 1.0, "k": 1e3, "m": 1e-3, "u": 1e-6, "μ": 1e-6}
_BRACKETED = re.compile(r"\([^()]*\)|\[[^\[\]]*\]")
_LABEL = re.compile(r"^[^:=,;\t]{1,20}[:=]\s*")  # as in "DataUnits= Hz Ohm Deg"
_IN_KILOHERTZ = re.compile(r"\W*(f|freq\w*\.?)?[\s_/(\[]*(in )?kHz\b", re.IGNORECASE)  # as in "Frequency in kHz"
_WORD = re.compile(r'"[^"]*"|[^\s(\["]+(?:\s*(?:\([^()]*\)|\[[^\[\]]*\]))*|\([^()]*\)|\[[^\[\]]*\]')

# The names are in English, German, French, Spanish, Italian, Russian, Chinese and Japanese, as far as they are common.
_FREQUENCY = _words(r"f|fr[eé][qkc]\w*?|frq|[kmg]?hz|hertz|omega|ω|rad/s(?:ec)?|частота|гц|频率|頻率|周波数")
_BESIDE_FREQUENCY = _words(r"in|x|c|cent(?:er|re|ral)|mid|band|bin|low|nominal|test|input|signal|angular|axis|values?")
_DECIBELS = _words(r"\w*?db(?:spl|fs|pa|[vurmacz])?|decibels?|дб")
_LEVEL = _words(r"spl|levels?|pegel|niveau|nivel|raw|smoothed|response|target|corr\w*?|cal\w*?|sens\w*?|声压级")
_MAGNITUDE = _words(r"mag\w*?|amp\w*?|gain|gan\w*?|betrag|modul\w*?|pressure|druck|rms|амплитуда|幅度|幅值|振幅")
_LINEAR = _words(r"lin|linear|abs|ratio|fs|v/v|pa/pa")
_PRESSURE = _words(r"([kmuμ]?)pa(?:scals?|rms)?")
_VOLTAGE = _words(r"([muμ]?)v(?:olts?|oltage|rms|out|pp|pk?)?")
_IMPEDANCE = _words(r"(k?)(?:ohms?|ω)|z|zre|zreal|imp|imp[eé]dan\w*?")
_REAL = _words(r"re|[hpsz]?real\w*?|zre")
_IMAGINARY = _words(r"im|[hpsz]?imag\w*?|zim")
_PHASE = _words(r"ph|pha|phs|phi|φ|phase\w*?|fase|arg|angle|winkel|фаза|相位|位相")
_DEGREES = _words(r"(?<!\d)(?<!\d[ _])(?:deg(?:rees?|s)?|grad|°)")  # but "30 deg" is a direction
_RADIANS = _words(r"rad|rads|radians?")
_OTHER = _words(
    r"coh\w*?|thd\w*?|dist\w*?|h[2-9](?= *\()|delay|gd|time|zeit|t|temp\w*?|index|idx|(?:no|nr|n)\.?$|std\w*?|sigma|"
    r"snr|uncert\w*?|theta|azimuth|wavelength|samples?|v_?in|excursion|displacement|velocity|current"
)
_OTHER_UNIT = re.compile(
    r"%|[(\[/_] ?(?:[mμun]?s|sec\w*|[mμun]m|m|m/s\S*|m?[awg]|n|rayls?)[)\]]?$|(?:pa|v)\^?2|power.*lin"
)


def frequency_column(above: Sequence[str], values: Real | Complex) -> int:
    """Return the index of the column of frequencies, given the lines above the rows and the rows' values."""
    columns = named_columns(above, values, [], is_impedance=False)
    return next((column.index for column in columns if column.quantity is Quantity.FREQUENCY), 0)


def named_columns(
    above: Sequence[str], values: Real | Complex, units: list[str], *, is_impedance: bool
) -> list[Column]:
    """Say what each column of a curve file is.

    Parameters
    ----------
    above : sequence of str
        The lines above the rows.
    values : ndarray
        The numbers, as (rows, columns).
    units : list of str
        What stands behind each number in a row, if anything.
    is_impedance : bool
        Whether the file's name says that it is an impedance. That counts where the header gives no unit.

    Returns
    -------
    list of Column
        One for each column.
    """
    width = values.shape[1]
    texts = [in_ascii(line).lstrip("*#%;/! ") if line[:1] != "\t" else line for line in above]
    texts = [text for text in texts if re.search(r"[^\W\d]", text)]
    names = _names(texts[: -_HEADER_LINES - 1 : -1], values)
    if texts[:1] and above[0].startswith("Freq.\t"):  # LTspice has one name for each pair of columns
        pair = ("dB", "deg") if "dB" in units else ("real", "imaginary")
        names = ["Hz", *(f"signal {number} {part}" for number in range(1, width) for part in pair)][:width]
    names += [""] * (width - len(names))
    if len(units) == width:
        names = [_with_unit(name, unit) for name, unit in zip(names, units, strict=True)]
    columns = [_column(index, name) for index, name in enumerate(names)]
    columns = _with_frd_defaults(columns, values)
    return [_with_stated_unit(column, texts, values, is_impedance=is_impedance) for column in columns]


def _with_unit(name: str, unit: str) -> str:
    """Add the unit that stands in the rows to a column's name. The rows' reader has brought kHz to Hz already."""
    if unit.lower() in ("k", "khz", "hz"):
        return "Hz"
    return f"{name} ({unit})".strip() if _column(0, unit).quantity is not Quantity.UNKNOWN else name


def _names(nearest_first: list[str], values: Real | Complex) -> list[str]:
    """Return the columns' names from the nearest line that is a header, with any line of units or names beside it."""
    width = values.shape[1]
    for index, text in enumerate(nearest_first):
        if index == 0 and _IN_KILOHERTZ.fullmatch(text.rstrip(")],; \t")):
            return [text]
        for cells in sorted(_splittings(text), key=lambda cells: len(cells) > width):
            if names := _as_header(cells, values, is_nearest=index == 0):
                is_bare = not any(map(_has_unit, names[1:]))
                only_units = all(
                    len(name.strip("()[]").split()) <= 1 and _is_unit(name) for name in names if name.strip("-[]()")
                )
                beside = nearest_first[max(index - 1, 0) : index] if is_bare else []
                beside = nearest_first[index + 1 : index + 2] if only_units else beside
                others = (other for line in beside for other in _splittings(line) if len(other) == len(names) <= width)
                other = next(others, [""] * len(names))
                pairs = zip(other, names, strict=True) if only_units else zip(names, other, strict=True)
                return [_joined(name, unit, number) for number, (name, unit) in enumerate(pairs)]
        if index == 0 and _IN_KILOHERTZ.match(text):
            return ["kHz"]
    return []


def _joined(name: str, unit: str, index: int) -> str:
    """Join a name and its unit from two lines. A unit that is none, and a name above hertz, add nothing."""
    if not name or _column(index, unit).quantity is Quantity.FREQUENCY:
        return unit
    return f"{name} ({unit.strip('()[]')})" if _is_unit(unit) else name


def _has_unit(name: str) -> bool:
    return _column(1, name).quantity in (Quantity.DECIBELS, Quantity.LINEAR) and not _LEVEL.fullmatch(name.lower())


def _is_unit(text: str) -> bool:
    text = text.lower().strip("()[] ")
    units = (_DECIBELS, _LINEAR, _PRESSURE, _VOLTAGE, _DEGREES, _RADIANS)
    return bool(
        any(unit.match(text) for unit in units)
        or re.fullmatch(r"[km]?hz|k?(ohms?|ω)", text)
        or _OTHER_UNIT.search(f"({text})")
    )


def _splittings(text: str) -> Iterator[list[str]]:
    """Yield the ways in which a line may be a list of names, the most likely first."""
    for line in dict.fromkeys((text, _LABEL.sub("", text))):
        hidden = _BRACKETED.sub(lambda match: match[0].replace(",", " "), line.replace("<TAB>", "\t"))
        ways = [
            hidden.split("\t"),
            hidden.split(";"),
            next(csv.reader([hidden.replace("\0", "")], skipinitialspace=True), []),
        ]
        words = _WORD.findall(hidden.rstrip(",; \t"))
        for cells in (*ways, re.split(r"\s{2,}(?![(\[\s])", hidden), words, _grouped(words)):
            names = [cell.strip(" \t\"',;")[:_MAX_NAME] for cell in cells]
            while names and not names[-1]:
                names.pop()
            if len(names) > 1:
                yield names


def _grouped(words: list[str]) -> list[str]:
    """Join words into names. A name ends with a unit in brackets, or before a word for another quantity."""
    names: list[str] = []
    magnitudes = {Quantity.DECIBELS, Quantity.LINEAR, Quantity.MAGNITUDE}
    for word in words:
        both = {_column(1, text[:_MAX_NAME]).quantity for text in (*names[-1:], word)}
        is_open = bool(names) and not names[-1].endswith((")", "]"))
        is_alike = (
            len(both - {Quantity.UNKNOWN}) <= 1 or both <= magnitudes or both == {Quantity.PHASE, Quantity.DEGREES}
        )
        if is_open and is_alike:
            names[-1] += f" {word}"
        else:
            names.append(word)
    return names


def _as_header(cells: list[str], values: Real | Complex, *, is_nearest: bool) -> list[str]:
    """Return a name for each of the first columns if these cells are a header, and otherwise none."""
    width = values.shape[1]
    quantities = [_column(index, cell).quantity for index, cell in enumerate(cells)]
    if len(cells) == width - 1 and Quantity.FREQUENCY in quantities and _counts_rows(values[:, 0].real):
        # ngspice has one name for both parts of a value, and R has none for its rows' numbers.
        return [*cells[:-1], "real", "imaginary"] if cells[0] == "Index" else ["index", *cells]
    if (
        len(cells) > width
        and quantities[0] is Quantity.FREQUENCY
        and not any(cell.isalpha() for cell in cells[width:-1])
    ):
        cells = cells[:width]  # the other columns are text, or empty
        quantities = quantities[:width]
    if Quantity.FREQUENCY in quantities and len(cells) <= width:
        is_known = len(set(quantities) - {Quantity.FREQUENCY, Quantity.UNKNOWN}) > 0
        is_whole = len(cells) == width and (is_known or is_nearest)
        return cells if is_whole or (quantities[0] is Quantity.FREQUENCY and Quantity.UNKNOWN not in quantities) else []
    if not is_nearest or any(
        re.search(r"(?<![\w.])\d", _BRACKETED.sub("", cell)) or len(cell.split()) > 4 for cell in cells
    ):
        return []  # a sentence
    if len(cells) == width - 1 and not {Quantity.UNKNOWN, Quantity.OTHER} & set(quantities):
        return ["Hz", *cells]
    is_other_axis = _OTHER.match(cells[0].lower()) and len(_BRACKETED.sub("", cells[0]).split()) == 1
    return cells if len(cells) == width and (is_other_axis or Quantity.UNKNOWN not in quantities[1:]) else []


def _counts_rows(values: Real) -> bool:
    return bool(values[0] in (0, 1) and (np.diff(values) == 1).all())


@lru_cache(maxsize=1024)
def _column(index: int, name: str) -> Column:
    """Say what one name stands for. A unit outweighs the words beside it."""
    text = re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", name).lower()  # FreqHz and PhaseDeg are two words each
    if _is_frequency(text):
        prefix = re.search(r"([kmg])hz", text)
        is_angular = re.search(r"rad/s|omega|ω", text) and "hz" not in text
        scale = 1 / (2 * math.pi) if is_angular else {"k": 1e3, "m": 1e6, "g": 1e9}[prefix[1]] if prefix else 1.0
        return Column(index, name, Quantity.FREQUENCY, scale)
    unbracketed = _BRACKETED.sub(" ", text)
    is_decibels = _DECIBELS.search(text)
    if not is_decibels and (_PHASE.search(unbracketed) or _DEGREES.search(text) or _RADIANS.search(text)):
        has_unit = _DEGREES.search(text) or _RADIANS.search(text)
        scale = math.degrees(1) if _RADIANS.search(text) else 1.0
        return Column(index, name, Quantity.DEGREES if has_unit else Quantity.PHASE, scale)
    is_level = is_decibels or _LEVEL.search(text) or _MAGNITUDE.search(text)
    if (_OTHER.match(text) and not _LEVEL.search(text)) or (not is_decibels and _OTHER_UNIT.search(text)):
        return Column(index, name, Quantity.OTHER)
    if is_decibels:
        return Column(index, name, Quantity.DECIBELS, is_impedance=bool(re.search(r"^imp[eé]dan|re 1 ?(ohm|ω)", text)))
    column = _linear_column(index, name, text)
    for part, words in ((Quantity.IMAGINARY, _IMAGINARY), (Quantity.REAL, _REAL)):
        if words.search(unbracketed) or re.search(rf"[(\[]{words.pattern}[)\]]", text):
            return column._replace(quantity=part)
    if column.quantity is Quantity.LINEAR or not is_level:
        return column
    return Column(index, name, Quantity.DECIBELS if _LEVEL.search(text) else Quantity.MAGNITUDE)


def _is_frequency(text: str) -> bool:
    """Tell whether a name holds only a word or a unit for the frequency, unlike "frequency response"."""
    rest = _BESIDE_FREQUENCY.sub("", _FREQUENCY.sub("", _BRACKETED.sub("", text)))
    has_hertz = re.fullmatch(r"[^(\[]*[(\[][kmg]?hz[)\]]", text) and not re.search(r"\d", text)
    is_only_omega = text.strip("()[] ") == "ω"  # the capital, which stands for ohms, has the same lower case
    return bool(
        has_hertz
        or (_FREQUENCY.search(_BRACKETED.sub("", text)) and not re.search(r"[^\W_]", rest) and not is_only_omega)
    )


def _linear_column(index: int, name: str, text: str) -> Column:
    """Return the column of a magnitude in a linear unit, or an unknown one."""
    text = re.sub(r"\d[\d.,]* ?[^\W\d]+", " ", text)  # 2.83 V or 8 ohm is a condition, and no unit
    linear = Column(index, name, Quantity.LINEAR)
    if sensitivity := re.search(r"([muμ]?)v ?/ ?pa", text):
        return linear._replace(scale=_PREFIXES[sensitivity[1]], reference="1 V/Pa")
    if re.search(r"v/v|pa/pa", text):
        return linear
    if pressure := _PRESSURE.search(text):
        return linear._replace(scale=_PREFIXES[pressure[1]] / _REFERENCE_PA, reference="20 µPa")
    if ohms := [match[1] or "" for match in _IMPEDANCE.finditer(text)]:
        return linear._replace(scale=_PREFIXES[max(ohms)], reference="1 ohm", is_impedance=True)
    if volts := [match[1] for match in _VOLTAGE.finditer(text)]:
        return linear._replace(scale=_PREFIXES[max(volts)], reference="1 V")
    return linear if _LINEAR.search(text) or re.fullmatch(r"\|.+\|", text) else Column(index, name, Quantity.UNKNOWN)


def _with_frd_defaults(columns: list[Column], values: Real | Complex) -> list[Column]:
    """Give the columns that the header leaves open the meaning that they have in an FRD file."""
    columns = list(columns)
    if columns[0].quantity is Quantity.UNKNOWN and not any(each.quantity is Quantity.FREQUENCY for each in columns):
        columns[0] = columns[0]._replace(quantity=Quantity.FREQUENCY)
    if columns[0].quantity is Quantity.FREQUENCY:
        if not columns[1].name:
            columns[1] = columns[1]._replace(quantity=Quantity.DECIBELS)
        # Frequencies in the third column begin a second curve, and so does a fifth column.
        if len(columns) in (3, 4) and not columns[2].name and not np.array_equal(values[:, 0], values[:, 2]):
            columns[2] = columns[2]._replace(quantity=Quantity.DEGREES)
    return [
        each._replace(quantity=Quantity.OTHER) if not each.name and each.quantity is Quantity.UNKNOWN else each
        for each in columns
    ]


def _with_stated_unit(column: Column, texts: list[str], values: Real | Complex, *, is_impedance: bool) -> Column:
    """Give a column with no unit the one that a sentence of the header, or the file's name, states."""
    prose = "\n".join(texts).lower()
    if column.quantity is Quantity.PHASE or (column.quantity is Quantity.DEGREES and not column.name):
        in_radians = re.search(r"\bradians?\b|phase\W+(in\W+)?rad\b(?!/)", prose)
        return column._replace(quantity=Quantity.DEGREES, scale=math.degrees(1)) if in_radians else column
    is_unnamed_level = column.quantity is Quantity.DECIBELS and not column.name
    is_part = column.quantity is Quantity.REAL and not column.reference
    if not (is_unnamed_level or is_part or column.quantity in (Quantity.MAGNITUDE, Quantity.UNKNOWN)):
        return column
    quantity = Quantity.REAL if is_part else Quantity.LINEAR
    stated = re.search(
        r"(?:\bunits?\W*[:=]|(?:magnitude|amplitude|values?|levels?)s?(?: is| are| in|:)+) *([^\s,;]+)", prose
    )
    if stated and (unit := _column(column.index, f"({stated[1].strip('.()[]')})")).quantity in (
        Quantity.LINEAR,
        Quantity.DECIBELS,
    ):
        return unit._replace(name=column.name, quantity=quantity if unit.quantity is Quantity.LINEAR else unit.quantity)
    # A title may say "impedance". A data sheet's "impedance: 200 ohm" does not make a response one.
    is_titled = re.search(r"imp[eé]dan[cz]\w*(?![^\n]*\d ?k?(ohm|ω))", prose) and not re.search(r"spl|db\b", prose)
    if (is_impedance or is_titled) and not (values[:, column.index].real < 0).any():
        return column._replace(quantity=quantity, reference="1 ohm", is_impedance=True)
    is_in_db = re.search(r"(magnitude|amplitude|gain)\W+(in )?db", prose)
    return column._replace(quantity=Quantity.DECIBELS) if is_in_db and not is_part else column
