"""Loading SoapySDR's Python binding, and finding and opening radios with it."""

import ctypes
import importlib.util
import os
import sys
from collections.abc import Mapping
from contextlib import suppress
from functools import cache
from importlib.machinery import EXTENSION_SUFFIXES
from pathlib import Path
from typing import Any

from comma_sdr.errors import InputError, RunError
from comma_sdr.io.radio import capi
from comma_sdr.io.radio.guard import Guard, GuardedDevice, RadioHung
from comma_sdr.io.radio.settings import parse_device_arguments
from comma_sdr.io.radio.virtual import build as virtual

# From SoapySDR's Constants.h and Errors.h, which are part of its stable interface.
TX, RX = 0, 1
END_BURST, HAS_TIME, MORE_FRAGMENTS = 2, 4, 32
TIMEOUT, STREAM_ERROR, CORRUPTION, OVERFLOW, NOT_SUPPORTED, TIME_ERROR, UNDERFLOW = range(
    -1, -8, -1
)

# What the binding makes of a driver's C++ exceptions.
DRIVER_ERRORS = (RuntimeError, ValueError, IndexError, OverflowError, SystemError)

# These search the network whenever they are asked for their devices.
NETWORK_DRIVERS = frozenset({"remote", "uhd", "redpitaya", "rfspace", "plutosdr", "iris", "netsdr"})
FOLDER_VARIABLE = "COMMA_SOAPY_PATH"
INSTALL = "sudo apt install --no-install-recommends"
_PYTHON = f"python{sys.version_info.major}.{sys.version_info.minor}"
_FOLDERS = (
    f"/usr/local/lib/{_PYTHON}/dist-packages",
    f"/usr/local/lib/{_PYTHON}/site-packages",
    "/usr/lib/python3/dist-packages",
    f"/usr/lib/{_PYTHON}/site-packages",
    f"/usr/lib64/{_PYTHON}/site-packages",
)


@cache
def soapy() -> Any:
    """The `SoapySDR` module, with the installed drivers loaded. Raises `RunError`."""
    chosen = os.environ.get(FOLDER_VARIABLE)
    module: Any
    try:
        if chosen and os.path.isfile(chosen):
            module = capi.Library(chosen)
        elif not chosen and importlib.util.find_spec("SoapySDR"):
            module = importlib.import_module("SoapySDR")
        else:
            module = _load_from([chosen]) if chosen else _load_installed()
    except (ImportError, OSError) as error:
        raise RunError(
            f"the SoapySDR binding does not load ({error}); run: {INSTALL} --reinstall "
            "python3-soapysdr"
        ) from None
    module.loadModules()
    return module


def _load_installed() -> Any:
    """The distribution builds the binding for one Python. Any other gets the C library."""
    try:
        return _load_from(list(_FOLDERS))
    except RunError:
        with suppress(OSError):
            return capi.Library(capi.LIBRARY)
        raise


def _load_from(folders: list[str]) -> Any:
    """Load the binding's two files alone: their folder on `sys.path` could shadow the venv."""
    found = [Path(folder) for folder in folders if Path(folder, "SoapySDR.py").is_file()]
    for folder in found:
        for suffix in EXTENSION_SUFFIXES:
            if (extension := folder / f"_SoapySDR{suffix}").is_file():
                _load_file("_SoapySDR", extension)
                return _load_file("SoapySDR", folder / "SoapySDR.py")
    for folder in found:
        for other in folder.glob("_SoapySDR*.so"):
            raise RunError(
                f"the SoapySDR binding {other} is for another Python than this {_PYTHON}; "
                f"unset {FOLDER_VARIABLE}, or point it at libSoapySDR.so"
            )
    raise RunError(
        f"radios need SoapySDR's Python binding; run: {INSTALL} python3-soapysdr "
        f"(or set {FOLDER_VARIABLE} to the folder of SoapySDR.py)"
    )


def _load_file(name: str, path: Path) -> Any:
    spec = importlib.util.spec_from_file_location(name, path)
    assert spec is not None and spec.loader is not None
    module = sys.modules[name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(module)
    except BaseException:
        del sys.modules[name]
        raise
    return module


def drivers() -> dict[str, str]:
    """Each installed driver, or module that has none, with what is wrong with it or ""."""
    api = soapy()
    found: dict[str, str] = {}
    for path in api.listModules():
        loaded = dict(api.getLoaderResult(path))
        found |= loaded or {path: api.loadModule(path) or "it holds no driver"}
    return found


def find_devices(driver: str) -> list[dict[str, str]]:
    """The arguments of each radio that one driver finds. No other driver searches."""
    return [dict(found) for found in soapy().Device.enumerate(_kwargs({"driver": driver}))]


def _kwargs(pairs: Mapping[str, str]) -> Any:
    """From SWIG 4.2 on, a plain dict picks the wrong overload. A string is split at any comma."""
    return soapy().SoapySDRKwargs(dict(pairs))


@cache
def load_virtual() -> Path:
    """Register the virtual radio's driver, compiling it first if need be."""
    path = virtual.build(soapy().getABIVersion())
    if problem := soapy().loadModule(str(path)):
        raise RunError(f"the virtual radio does not load ({problem}); delete {path} to rebuild it")
    return path


def native_format(device: Any, direction: int, channel: int) -> tuple[str, float]:
    """The radio's own sample format, and its full scale.

    The binding cannot pass the `double &` of `getNativeStreamFormat`, so this calls SoapySDR's C
    function on the same device.
    """
    api = soapy()
    library = ctypes.CDLL(
        api.__file__ if isinstance(api, capi.Library) else sys.modules["_SoapySDR"].__file__
    )
    ask = library.SoapySDRDevice_getNativeStreamFormat
    ask.restype = ctypes.POINTER(ctypes.c_char)
    handle, full_scale = ctypes.c_void_p(int(device.this)), ctypes.c_double()
    text = ask(handle, direction, ctypes.c_size_t(channel), ctypes.byref(full_scale))
    if not text:
        raise RuntimeError("the driver does not name its sample format")
    name = ctypes.string_at(text).decode()
    library.SoapySDR_free(text)
    return name, full_scale.value


def open_device(
    text: str, stuck_after_s: float | None = None, defaults: Mapping[str, str] | None = None
) -> Any:
    """The `SoapySDR.Device` that `--device` names. `stuck_after_s` limits each of its calls."""
    arguments = {**(defaults or {}), **parse_device_arguments(text)}
    driver, installed = arguments.get("driver"), drivers()
    if driver == virtual.DRIVER and driver not in installed:
        load_virtual()
    elif driver is not None and driver not in installed:
        raise InputError(
            f"no SoapySDR driver is called {driver!r:.40}; install its module, or use one of "
            f"{', '.join(sorted({*installed, virtual.DRIVER}))} (see comma doctor)"
        )
    try:
        return _make(arguments, stuck_after_s)
    except RadioHung:
        raise
    except DRIVER_ERRORS as error:
        # The C interface keeps an exception's words, but not its type.
        if isinstance(error, ValueError) or (driver == virtual.DRIVER and "; " in str(error)):
            raise InputError(f"--device: {error}") from None
        raise RunError(
            f"cannot open the radio {text!r:.80} ({error}); check its cable, and that no other "
            "program has it (see comma doctor)"
        ) from None


def _make(arguments: Mapping[str, str], stuck_after_s: float | None) -> Any:
    if stuck_after_s is None:
        return soapy().Device(_kwargs(arguments))
    guard = Guard(stuck_after_s)
    try:
        return GuardedDevice(guard.call("make", soapy().Device, _kwargs(arguments)), guard)
    except BaseException:
        guard.close()
        raise
