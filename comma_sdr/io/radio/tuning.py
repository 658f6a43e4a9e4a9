"""Setting a radio up. Drivers round values and ignore setters, so every setting is read back."""

import logging
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any, TypeVar

from comma_sdr.console.words import counted
from comma_sdr.errors import InputError, RunError, suggestion
from comma_sdr.io.radio import coverage
from comma_sdr.io.radio.binding import DRIVER_ERRORS, RX, TX
from comma_sdr.io.radio.quirks import HACKRF, RTLSDR
from comma_sdr.io.radio.settings import RadioSettings

T = TypeVar("T")

USUAL_RATE_HZ = 1e6  # nearly every radio has it, and few have the chip rate
# By driver key. An RTL-SDR offers 3.2 MS/s, but drops samples without a sign above this.
_STEADY_RATES_HZ = {RTLSDR: 2.4e6}
# Below this a HackRF's neighbours alias in, says its manual: its narrowest filter is 1.75 MHz.
_ALIAS_FREE_RATES_HZ = {HACKRF: 8e6}
# A filter that cannot be this narrow does nothing for us, and an N310 restarts to set its 20 MHz.
_USEFUL_FILTER_HZ = 5e6
_GAIN_STEP_DB = 1.5  # gain tables are this coarse
_TUNING_SHARE = 5e-6  # of the frequency: rounding that is less than a cheap crystal's error
_WORDS = {RX: "receive", TX: "transmit"}

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Tuning:
    """One direction of a radio, as it was read back."""

    channels: tuple[int, ...]
    rate_hz: float
    frequency_hz: float | None  # the centre of the samples
    offset_hz: float  # where the signal sits, relative to that centre
    gains_db: tuple[float, ...]
    antennas: tuple[str, ...]

    def __str__(self) -> str:
        parts = [f"channel {','.join(map(str, self.channels))}", f"{self.rate_hz:.10g} S/s"]
        if self.frequency_hz is not None:
            parts.append(f"tuned to {self.frequency_hz / 1e6:.6f} MHz")
        if self.offset_hz:
            parts.append(f"signal at {self.offset_hz / 1e3:+.3f} kHz")
        parts.append(f"gain {','.join(f'{gain:g}' for gain in self.gains_db)} dB")
        if any(self.antennas):
            parts.append(f"antenna {','.join(self.antennas)}")
        return ", ".join(parts)


@contextmanager
def refusal(what: str) -> Iterator[None]:
    """Turn a driver's exception into one line."""
    try:
        yield
    except (InputError, RunError):
        raise
    except DRIVER_ERRORS as error:
        raise InputError(f"the radio refused {what}: {error}") from None


def tune_receiver(device: Any, settings: RadioSettings) -> Tuning:
    """Apply the receive settings. Raises `InputError`."""
    with refusal("the receive settings"):
        count = settings.channel_count or max(1, device.getNumChannels(RX))
        side = _Side(device, RX, settings.channels or tuple(range(count)))
        edges = coverage.edges_of(settings.plan)
        clean_hz = _ALIAS_FREE_RATES_HZ.get(device.getDriverKey(), 0)
        rate_hz = side.set_rate(settings, max(clean_hz, coverage.rate_for(edges) if edges else 0))
        if rate_hz < clean_hz:
            log.warning(
                "below %g MS/s this radio lets strong neighbours alias in; leave out --rate if "
                "the host can keep up",
                clean_hz / 1e6,
            )
        antennas = side.set_antennas(settings.antennas)
        if edges:
            centre_hz: float | None = _tune_to_plan(side, settings, edges, rate_hz)
            offset_hz = 0.0
        else:
            # A quarter of the rate is as far from the DC spike as from the filter's edge.
            room = rate_hz >= 3 * settings.bandwidth_hz and side.has_tuner()
            above_hz = settings.tune_offset_hz
            above_hz = (rate_hz / 4 if room else 0) if above_hz is None else above_hz
            centre_hz, offset_hz = side.set_frequency(settings, above_hz, rate_hz)
        side.stop_agc()
        gains_db = side.set_gains(settings.gains_db)
    return Tuning(side.channels, rate_hz, centre_hz, offset_hz, gains_db, antennas)


def _tune_to_plan(
    side: "_Side", settings: RadioSettings, edges: coverage.Edges, rate_hz: float
) -> float:
    """The centre of the samples."""
    wanted_hz = settings.frequency_hz or coverage.centre_for(edges, rate_hz)
    wanted_hz += settings.tune_offset_hz or 0
    centre_hz, _ = side.set_frequency(replace(settings, frequency_hz=wanted_hz), 0, rate_hz)
    for channel_hz in coverage.on_dc(edges, centre_hz or wanted_hz):
        log.warning(
            "the radio's DC spike lies in the channel at %.4f MHz; move --frequency if that "
            "channel loses packets",
            channel_hz / 1e6,
        )
    return centre_hz or wanted_hz


def tune_silent_channel(device: Any, tuning: Tuning, channel: int) -> None:
    """Make a second transmit channel the first one's twin, at its lowest gain."""
    device.setSampleRate(TX, channel, tuning.rate_hz)
    device.setFrequency(TX, channel, tuning.frequency_hz)
    device.setGain(TX, channel, device.getGainRange(TX, channel).minimum())


def tune_transmitter(device: Any, settings: RadioSettings) -> Tuning:
    """Apply the transmit settings. A setting that does not hold is an `InputError`."""
    settings.check_transmit()
    assert settings.tx_gain_db is not None
    with refusal("the transmit settings"):
        side = _Side(device, TX, (settings.tx_channel,))
        rate_hz = side.set_rate(settings)
        antennas = side.set_antennas([settings.tx_antenna] if settings.tx_antenna else [])
        # No offset here: it would put the oscillator's leakage on someone else's channel.
        centre_hz, offset_hz = side.set_frequency(settings, 0, rate_hz)
        gains_db = side.set_gains([settings.tx_gain_db])
    tuned = centre_hz is not None and abs(offset_hz) <= max(1e3, _TUNING_SHARE * centre_hz)
    if gains_db[0] > settings.tx_gain_db + _GAIN_STEP_DB or not tuned:
        raise InputError(
            f"the radio does not confirm the transmit frequency and gain (it reports "
            f"{centre_hz or 0:.0f} Hz, {gains_db[0]:g} dB), so nothing is sent; see comma doctor"
        )
    return Tuning(side.channels, rate_hz, centre_hz, offset_hz, gains_db, antennas)


def check_name(what: str, name: str, known: Sequence[str]) -> None:
    """Raise `InputError` unless the radio lists this name, or lists none."""
    if known and name not in known:
        raise InputError(f"the radio has no {what} {name!r:.40}; {suggestion(name, known)}")


def _at_least(value: float, ranges: Sequence[Any]) -> float:
    """The lowest value from `value` on that the ranges hold, or else their highest."""
    above = [max(value, span.minimum()) for span in ranges if span.maximum() >= value]
    return float(min(above) if above else max((s.maximum() for s in ranges), default=value))


class _Side:
    """The chosen channels of one direction."""

    def __init__(self, device: Any, direction: int, channels: tuple[int, ...]) -> None:
        self.device, self.direction, self.channels = device, direction, channels
        self.word = _WORDS[direction]
        count = device.getNumChannels(direction)
        if not count:
            raise InputError(f"the radio cannot {self.word}; choose another with --device")
        if max(channels) >= count:
            raise InputError(
                f"the radio has {counted(count, f'{self.word} channels')}, numbered from 0, and "
                f"channel {max(channels)} was asked for; ask for fewer"
            )

    def _each(self, method: str) -> list[Any]:
        return [getattr(self.device, method)(self.direction, c) for c in self.channels]

    def _ask(self, method: str, channel: int, fallback: T) -> T:
        """The answer to a question that some drivers throw on."""
        try:
            answer: T = getattr(self.device, method)(self.direction, channel)
        except RunError:
            raise
        except DRIVER_ERRORS:
            return fallback
        return answer

    def _common(self, method: str, what: str) -> float:
        values = self._each(method)
        if max(values) - min(values) > 1e-9 * max(values):
            raise InputError(
                f"the radio's channels differ in {what} ({min(values):.10g} to "
                f"{max(values):.10g}); choose matching ones with --radio-channels"
            )
        return float(values[0])

    def _spread(self, values: Sequence[T], flag: str) -> list[tuple[int, T]]:
        if len(values) not in (0, 1, len(self.channels)):
            raise InputError(
                f"{flag} has {len(values)} values for {counted(len(self.channels), 'channels')}; "
                "give one for all, or one each"
            )
        return [(c, values[i % len(values)]) for i, c in enumerate(self.channels) if values]

    def has_tuner(self) -> bool:
        return all(self._each("getFrequencyRange"))

    def set_rate(self, settings: RadioSettings, needed_hz: float = 0) -> float:
        ranges = self._each("getSampleRateRange")[0]
        wanted = settings.rate_hz
        if wanted is None and not ranges and self._each("getSampleRate")[0] > 0:
            # A driver that offers no choice of rates is left at its own.
            return self._common("getSampleRate", "sample rate")
        usual = max(USUAL_RATE_HZ, 4 * settings.bandwidth_hz, needed_hz)
        usual = min(usual, _STEADY_RATES_HZ.get(self.device.getDriverKey(), usual))
        asked = _at_least(wanted or usual, ranges)
        for channel in self.channels:
            self.device.setSampleRate(self.direction, channel, asked)
        actual = self._common("getSampleRate", "sample rate")
        if not actual > 0:
            log.warning("the radio does not report its sample rate; assuming %.10g S/s", asked)
            actual = asked
        elif wanted is not None and abs(actual - wanted) > 1e-6 * wanted:
            log.warning("the radio %ss at %.10g S/s, not %.10g", self.word, actual, wanted)
        for channel in self.channels:
            # SoapyUHD 0.4.1 asks the transmit side for the range, and a TwinRX has none.
            widths = self._ask("getBandwidthRange", channel, ())
            if widths and _at_least(0, widths) <= _USEFUL_FILTER_HZ:
                self.device.setBandwidth(self.direction, channel, _at_least(actual, widths))
        return actual

    def set_frequency(
        self, settings: RadioSettings, above_hz: float, rate_hz: float
    ) -> tuple[float | None, float]:
        """The centre as read back, and where the signal sits relative to it."""
        signal_hz = settings.frequency_hz
        if signal_hz is None:
            log.warning("no --frequency was given; the radio stays where it is tuned")
            return self._common("getFrequency", "frequency") or None, 0.0
        reach_hz = max(0, rate_hz - settings.bandwidth_hz) / 2
        if abs(above_hz) > reach_hz:
            raise InputError(
                f"--tune-offset puts the signal outside the samples; keep it within "
                f"±{reach_hz:.0f} Hz, or raise --rate"
            )
        for channel in self.channels:
            self.device.setFrequency(self.direction, channel, signal_hz + above_hz)
        centre_hz = self._common("getFrequency", "frequency")
        if not centre_hz:
            log.warning("the radio does not report its frequency; assuming that it tuned")
            return None, -above_hz or 0.0
        # Synthesisers round by some hertz, which matters to no one.
        if abs(signal_hz - centre_hz) > reach_hz + 0.01 * settings.bandwidth_hz:
            raise InputError(
                f"the radio tuned to {centre_hz / 1e6:.6f} MHz, which misses --frequency "
                f"{signal_hz / 1e6:.6f} MHz; comma doctor --device ARGS shows its range"
            )
        return centre_hz, signal_hz - centre_hz

    def set_antennas(self, names: Sequence[str]) -> tuple[str, ...]:
        for channel, name in self._spread(names, "--antenna"):
            known = self.device.listAntennas(self.direction, channel)
            check_name(f"{self.word} antenna", name, known)
            self.device.setAntenna(self.direction, channel, name)
            if (actual := self.device.getAntenna(self.direction, channel)) != name:
                log.warning("channel %d is on antenna %r, not %r", channel, actual, name)
        return tuple(self._each("getAntenna"))

    def stop_agc(self) -> None:
        """A gain that moves within a frame spoils the channel estimates."""
        has_agc = False
        for channel in self.channels:
            # SoapyUHD throws past the first board. The others are taken to be like it.
            if has_agc := self._ask("hasGainMode", channel, has_agc):
                self.device.setGainMode(self.direction, channel, False)
                if self._ask("getGainMode", channel, False):
                    log.warning("channel %d keeps its automatic gain on; expect losses", channel)

    def set_gains(self, gains_db: Sequence[float]) -> tuple[float, ...]:
        for channel, gain_db in self._spread(gains_db, "--gain"):
            self.device.setGain(self.direction, channel, gain_db)
            actual = self.device.getGain(self.direction, channel)
            if abs(actual - gain_db) > _GAIN_STEP_DB:
                log.warning(
                    "channel %d has a %s gain of %g dB, not %g", channel, self.word, actual, gain_db
                )
        return tuple(self._each("getGain"))
