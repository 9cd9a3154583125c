"""Numbers with their units, as people read them."""


def shown(unit: str, value: float | None) -> str:
    """A value with its unit."""
    if value is None:
        return "absent"
    if unit == "s":
        return (
            f"{value * 1e6:.3g} µs"
            if abs(value) < 1e-3
            else f"{value * 1e3:.4g} ms"
            if abs(value) < 1
            else f"{value:.4g} s"
        )
    number = f"{value:z.1f}" if abs(value) >= 10 else f"{value:z.3g}"
    return f"{number}°" if unit == "°" else f"{number} {unit}".strip()


def band_text(band_hz: tuple[float, float]) -> str:
    """Such as "40 Hz to 16 kHz"."""
    return " to ".join(map(hz_text, band_hz))


def hz_text(hz: float) -> str:
    """A frequency to three digits."""
    return f"{hz / 1000:.3g} kHz" if hz >= 999.5 else f"{hz:.3g} Hz"
