"""Numbers with their units, as text for the terminal, reports and notes."""


def value_text(unit: str, value: float | None) -> str:
    """Format a value with its unit, to about three digits. Short times are given in ms or µs."""
    if value is None:
        return "absent"
    if unit == "s":
        if abs(value) < 1e-3:
            return f"{value * 1e6:.3g} µs"
        return f"{value * 1e3:.4g} ms" if abs(value) < 1 else f"{value:.4g} s"
    number = f"{value:z.1f}" if abs(value) >= 10 else f"{value:z.3g}"
    return f"{number}°" if unit == "°" else f"{number} {unit}".strip()


def band_text(band_hz: tuple[float, float]) -> str:
    """Format a band, as in "40 Hz to 16 kHz"."""
    return " to ".join(map(hz_text, band_hz))


def hz_text(hz: float) -> str:
    """Format a frequency to three digits, in kHz if it rounds to 1000 Hz or more."""
    return f"{hz / 1000:.3g} kHz" if hz >= 999.5 else f"{hz:.3g} Hz"
