"""Why a stream gives no LoRa packet: find what it does hold, and compare that with the profile."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import replace
from statistics import median, mode

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora import BANDWIDTHS_HZ
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.io.stream import StreamInfo
from receiver.diagnose.blind import SPREADING_FACTORS, find_lora
from receiver.diagnose.preambles import Preamble, Shape
from receiver.diagnose.trials import KEPT_BYTES, Steps, Trials
from receiver.dsp.lora.channeliser.bands import Band, bands

_PIECE_CHIPS = 24 << 12  # two preambles at SF 12
_BURST_CHIPS = 1024
_BURST_RISE = 1.05  # in power
_COMMON_BANDWIDTHS_HZ = (125e3, 250e3, 500e3)
_SWAPPED = "the source has I and Q swapped; add or drop --swap-iq"
_CRYSTALS = 6e-5  # how far a sender's clock and a radio's may be apart


class LoraDiagnosis(Trials):
    """Keeps a stream's opening, its latest samples and its sharpest burst, on a few antennas."""

    def __init__(self, profile: LoraProfile, info: StreamInfo) -> None:
        self._profile, self._bands = profile, bands(profile, info)
        chip = info.rate_hz / min(band.bandwidth_hz for band in self._bands)
        wanted = round(_PIECE_CHIPS * chip)
        count = min(info.channels, max(1, KEPT_BYTES // (8 * wanted)))
        super().__init__(replace(info, channels=count), wanted, "nothing decoded")
        self._antennas: NDArray[np.intp] | None = None
        self._burst: list[NDArray[np.complex64]] = []
        self._burst_at: int | None = None  # samples seen, when the latest ones are worth keeping
        self._stretch = min(round(_BURST_CHIPS * chip), self._limit // 8)
        self._energy, self._level, self._rise = 0.0, math.inf, _BURST_RISE

    def add(self, samples: NDArray[np.complex64]) -> None:
        """Take in (n, antennas)."""
        if samples.shape[1] > self._info.channels and len(samples):
            if self._antennas is None:
                silent = (samples[:256] == samples[0]).all(0)
                self._antennas = np.argsort(silent, kind="stable")[: self._info.channels]
            samples = samples.take(self._antennas, 1)
        while len(samples):
            count = self._stretch - self._seen % self._stretch
            head, samples = samples[:count], samples[count:]
            super().add(head)
            self._energy += float(np.vdot(head, head).real)
            if len(head) == count:
                self._watch_for_burst()

    def _watch_for_burst(self) -> None:
        """Packets may be minutes apart, so keep what follows the steepest rise in power."""
        rise = self._energy / max(self._level, 1e-30)
        self._energy, self._level = 0.0, self._energy
        if self._rise < rise < math.inf:
            self._rise, self._burst_at = rise, self._seen + self._limit - 4 * self._stretch
        if self._burst_at is not None and self._seen >= self._burst_at:
            self._burst, self._burst_at = list(self._pieces), None
            self._retry_at = min(self._retry_at, self._seen)

    def _kept_pieces(self) -> list[NDArray[np.complex64]]:
        *opening, latest = super()._kept_pieces()
        if self._burst_at is not None:
            return [latest, *opening]
        return [*([np.concatenate(self._burst)] if self._burst else []), *opening, latest]

    def _cause(self, pieces: list[NDArray[np.complex64]], seconds: float) -> Steps[str]:
        profile, rate_hz = self._profile, self._info.rate_hz
        widths_hz = sorted({band.bandwidth_hz for band in self._bands})
        found = yield from find_lora(pieces, _likely(rate_hz, widths_hz, profile.spreading_factors))
        if not found:
            return (
                f"no LoRa preamble was seen in {seconds:.3g} s, so the air may just be quiet; if a "
                "device was sending, check the antenna, the gain, --frequency and --format"
            )
        causes = _causes(found, profile, self._bands, self._info)
        return "; also, ".join(causes) or (
            f"there are preambles at SF {found[0].shape.spreading_factor} where the profile "
            "expects them; if the packets have no header, --set explicit_header=false, with "
            "payload_bits, coding_rate and radio_crc"
        )


def plain_lora(
    pieces: Sequence[NDArray[np.complex64]], info: StreamInfo, bandwidth_hz: float
) -> Steps[str | None]:
    """If finite (n, antennas) pieces hold LoRa packets, a line that says how to decode them."""
    profile = LoraProfile.from_dict({"name": "lora"})
    pieces = [piece[:, : max(1, KEPT_BYTES // (8 * len(piece)))] for piece in pieces if len(piece)]
    found = yield from find_lora(pieces, _likely(info.rate_hz, [bandwidth_hz], (7,)))
    if 2 * sum(preamble.quarter for preamble in found) <= len(found):
        return None
    band = Band(0, info.offset_hz, profile.bandwidth_hz, None)
    advice = (
        f"there is plain LoRa at SF {found[0].shape.spreading_factor}, which needs no beacon; "
        "use --profile lora"
    )
    return "; also, ".join([advice, *_causes(found, profile, [band], info)])


def _likely(rate_hz: float, widths_hz: list[float], searched: Sequence[int]) -> Iterator[Shape]:
    """The shapes that one mistake leads to."""
    for sf in sorted(SPREADING_FACTORS, key=lambda sf: sf not in searched):
        for mirrored in (False, True) if sf in searched else (False,):
            yield Shape(2**sf * rate_hz / widths_hz[0], sf, mirrored)
    for ratio in (0.5, 2, 0.25, 4, 1.024, 1 / 1.024, 1.2, 1 / 1.2):
        if ratio * rate_hz >= widths_hz[0]:
            yield Shape(ratio * 2 ** searched[0] * rate_hz / widths_hz[0], searched[0])


def _causes(
    found: list[Preamble], profile: LoraProfile, held: list[Band], info: StreamInfo
) -> list[str]:
    """Each way in which the preambles differ from what is searched for, with its fix."""
    shape, causes = found[0].shape, []
    weights = np.array([max(preamble.period_error, 1e-6) ** -2 for preamble in found])
    chip = float(np.average([p.shape.period for p in found], weights=weights)) / shape.q
    tolerance = _CRYSTALS + 3.5 * weights.sum() ** -0.5
    fitting = [
        b for b in held if math.isclose(b.bandwidth_hz * chip, info.rate_hz, rel_tol=tolerance)
    ]
    rates_hz = [info.rate_hz]
    if not fitting:
        rates_hz, cause = _rate_or_bandwidth(chip, tolerance, held[0].bandwidth_hz, info.rate_hz)
        causes.append(cause)

    def off_centre(sign: int) -> str | None:
        centres_hz = ([sign * p.centre_cycles * rate_hz for p in found] for rate_hz in rates_hz)
        texts = [_off_centre(hz, fitting or held, profile, info) for hz in centres_hz]
        return texts[0] if all(texts) else None

    # Swapping I and Q inverts the chirps and mirrors the band. A sender inverts only its chirps.
    as_is, if_swapped = (off_centre(sign * (-1 if shape.mirrored else 1)) for sign in (1, -1))
    polarity = "inverted" if shape.mirrored else "normal"
    if profile.delivers(shape.mirrored):
        causes += [as_is] if as_is else []
    elif as_is and not if_swapped:
        causes.insert(0, f"the chirps are {polarity} and the band is mirrored, so {_SWAPPED}")
    else:
        advice = f"the chirps are {polarity}; use --set polarity={polarity}"
        doubt = f", or if their senders' are not, {_SWAPPED}" if as_is or not if_swapped else ""
        causes.insert(0, advice + doubt)
        if as_is and if_swapped:
            other = "" if profile.channels_hz else f", or with --swap-iq {if_swapped.split()[-1]}"
            causes.append(as_is + other)
    if (sf := shape.spreading_factor) not in profile.spreading_factors:
        causes.append(
            f"the packets have spreading factor {sf}, which the profile does not search; "
            f"--set spreading_factor={sf}"
        )
    words = [preamble.sync_word for preamble in found if preamble.sync_word is not None]
    if words and profile.sync_word not in (None, *words):
        use = "--profile lora, or " * (profile.code == "comma")
        causes.append(
            f"their sync word is {mode(words):#04x}, not {profile.sync_word:#04x}; "
            f"use {use}--set sync_word={mode(words):#04x}"
        )
    return causes


def _rate_or_bandwidth(
    chip: float, tolerance: float, bandwidth_hz: float, rate_hz: float
) -> tuple[list[float], str]:
    """The possible rates, the likelier first, and the cause. `chip` is rate over bandwidth."""
    right_hz = _roundest(chip * bandwidth_hz, tolerance)
    rate = f"the sample rate is {right_hz:.10g} Hz, not {rate_hz:.10g} (--rate {right_hz:.10g})"
    fits = [b for b in BANDWIDTHS_HZ if math.isclose(b * chip, rate_hz, rel_tol=tolerance)]
    if not fits:
        return [right_hz], rate
    width = (
        f"the bandwidth is {fits[0]:.0f} Hz, not {bandwidth_hz:.0f} "
        f"(--set bandwidth_hz={fits[0]:.0f})"
    )
    if fits[0] in _COMMON_BANDWIDTHS_HZ:
        return [rate_hz, right_hz], f"{width}, or else {rate}, or --channels is wrong"
    return [right_hz, rate_hz], f"{rate}, or else {width}, or --channels is wrong"


def _roundest(value: float, tolerance: float) -> float:
    """The number with the fewest digits that the measurement allows."""
    rounded = (float(f"{value:.{digits}g}") for digits in range(1, 18))
    return next(x for x in rounded if math.isclose(x, value, rel_tol=tolerance))


def _off_centre(
    offsets_hz: list[float], held: list[Band], profile: LoraProfile, info: StreamInfo
) -> str | None:
    def miss_hz(offset_hz: float) -> float:
        return min((offset_hz - band.offset_hz for band in held), key=abs)

    width_hz = held[0].bandwidth_hz
    if median(abs(miss_hz(f)) for f in offsets_hz) <= min(profile.max_cfo_hz, 0.2 * width_hz):
        return None
    # Several channels may be in use: take the fullest, and in it the middle of the carriers.
    groups = ([g for g in offsets_hz if abs(g - f) < 0.4 * width_hz] for f in offsets_hz)
    group = max(groups, key=len)
    offset_hz = round((min(group) + max(group)) / 2, -3) + 0.0
    if not profile.channels_hz:
        return (
            f"the packets lie {offset_hz:+.0f} Hz from the samples' centre, not "
            f"{info.offset_hz:+.0f}; use --signal-offset={offset_hz:.0f}"
        )
    assert info.frequency_hz is not None
    return (
        f"there are packets at {(info.frequency_hz + offset_hz) / 1e6:.3f} MHz, "
        f"{miss_hz(offset_hz) / 1e3:+.0f} kHz from the nearest channel of {profile.name}; check "
        "the plan, and the source's centre (--centre-frequency)"
    )
