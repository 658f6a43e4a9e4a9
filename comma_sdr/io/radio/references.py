"""Opening a radio on its clock and time sources."""

import logging
import time
from typing import Any

from comma_sdr.errors import InputError
from comma_sdr.io.radio import binding
from comma_sdr.io.radio.quirks import check_library
from comma_sdr.io.radio.settings import RadioSettings, parse_device_arguments
from comma_sdr.io.radio.tuning import check_name, refusal

LOCK_WAIT_S = 3.0
# SoapyUHD's setters reach the first board alone. Device arguments reach them all.
SOURCES_AS_ARGUMENTS = frozenset({"uhd"})

log = logging.getLogger(__name__)


def open_radio(settings: RadioSettings) -> Any:
    """The settings' radio, with its references chosen: they come first, as they reset the rest."""
    sources = {}
    if parse_device_arguments(settings.device).get("driver", "uhd") in SOURCES_AS_ARGUMENTS:
        given = {"clock_source": settings.clock_source, "time_source": settings.time_source}
        sources = {key: name for key, name in given.items() if name is not None}
    device = binding.open_device(settings.device, settings.stuck_after_s, sources)
    try:
        check_library(device, parse_device_arguments(settings.device))
        _set_references(device, settings)
    except BaseException:
        device.close()
        raise
    return device


def _set_references(device: Any, settings: RadioSettings) -> None:
    for kind, name in (("Clock", settings.clock_source), ("Time", settings.time_source)):
        if name is None:
            continue
        what = f"{kind.lower()} source"
        with refusal(f"the {what} {name!r}"):
            check_name(what, name, getattr(device, f"list{kind}Sources")())
            getattr(device, f"set{kind}Source")(name)
            if (actual := getattr(device, f"get{kind}Source")()) != name:
                raise InputError(
                    f"the radio did not take the {what} {name!r} (it has {actual!r}); "
                    f"leave out --{kind.lower()}-source"
                )
    with refusal("its reference"):
        if settings.clock_source is not None:
            _await_lock(device)
        if settings.time_source not in (None, "none", "internal") and device.hasHardwareTime("PPS"):
            # Several boards count alike only once their clocks were set on the same pulse.
            device.setHardwareTime(0, "UNKNOWN_PPS")


def _await_lock(device: Any) -> None:
    deadline = time.monotonic() + LOCK_WAIT_S
    while "ref_locked" in device.listSensors() and device.readSensor("ref_locked") != "true":
        if time.monotonic() > deadline:
            log.warning("the radio has not locked to its clock source; check the reference cable")
            return
        time.sleep(0.05)
