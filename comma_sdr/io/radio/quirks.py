"""Faults of particular drivers and libraries that SoapySDR's interface does not reveal."""

import re
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import Any

from comma_sdr.errors import RunError
from comma_sdr.io.radio import binding

RTLSDR, HACKRF = "RTLSDR", "HackRF"  # driver keys
_V4_PRODUCT = "Blog V4"  # its USB string, by which a library that supports it knows it


class TransferClock:
    """Mends SoapyRTLSDR's timestamps.

    In 0.3.3 they count bytes from one transfer to the next, and samples within one. Later
    versions count samples. Two transfers in a row tell which.
    """

    def __init__(self, rate_hz: float) -> None:
        self._rate_hz = rate_hz
        self._ticks_per_sample: int | None = None
        self._first_ns = self._length = 0  # of the latest transfer, or no length after a break
        self._within = False

    def interrupt(self) -> None:
        """Transfers may have been dropped."""
        self._length, self._within = 0, False

    def mend(self, stamp_ns: int, length: int, more_fragments: bool) -> int | None:
        """A read's true timestamp, or None until that is known."""
        if not self._within:
            step = round((stamp_ns - self._first_ns) * 1e-9 * self._rate_hz)
            if self._ticks_per_sample is None and self._length:
                self._ticks_per_sample = {self._length: 1, 2 * self._length: 2}.get(step)
            self._first_ns, self._length = stamp_ns, 0
        self._length, self._within = self._length + length, more_fragments
        if self._ticks_per_sample is None:
            return None
        return self._first_ns // self._ticks_per_sample + stamp_ns - self._first_ns


def check_library(device: Any, arguments: Mapping[str, str]) -> None:
    """Raise `RunError` for an RTL-SDR Blog V4 under a librtlsdr that does not know it.

    That library takes its tuner's crystal for 16 MHz, not 28.8, and reports no error.
    """
    if (device.getDriverKey(), device.getHardwareKey()) != (RTLSDR, "R828D"):
        return
    sticks = binding.find_devices("rtlsdr")
    chosen = [s for s in sticks if arguments.get("serial") in (None, s.get("serial"))]
    if not (chosen and chosen[0].get("product", "").startswith(_V4_PRODUCT)):
        return
    with suppress(OSError):  # without /proc there is no telling
        loaded = re.search(r"/.*/librtlsdr\.so[.\d]*$", Path("/proc/self/maps").read_text(), re.M)
        if loaded and _V4_PRODUCT.encode() not in Path(loaded[0]).read_bytes():
            raise RunError(
                f"{loaded[0]} does not know the RTL-SDR Blog V4, and would tune it wrongly; "
                "install librtlsdr 2, as Debian 13 has, or the one from rtlsdrblog/rtl-sdr-blog"
            )
