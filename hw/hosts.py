"""What each host API needs in order to leave the samples alone."""

from typing import Any


def strict_settings(sd: Any, host_api: str) -> Any:
    """The settings that make a host refuse a rate instead of resampling. ASIO and JACK never resample."""
    if "WASAPI" in host_api:
        return sd.WasapiSettings(exclusive=True, auto_convert=False)
    if host_api == "Core Audio":
        return sd.CoreAudioSettings(change_device_parameters=True, fail_if_conversion_required=True)
    return None


def channels_to_open(host_api: str, needed: int, available: int) -> int:
    """Never one where there are two, since some hosts copy or mix a mono stream.

    In exclusive mode WASAPI has no mixer, and drivers may take only their full count.
    """
    return available if "WASAPI" in host_api else max(needed, min(2, available))
