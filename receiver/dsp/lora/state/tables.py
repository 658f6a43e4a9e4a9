"""What the kernels know besides their channel: its rules, constant tables, and scratch space.

Each is one record. A table over one spreading factor's q chips or bins lies at q to 2q of its row.
"""

from functools import lru_cache
from typing import Annotated, Any

import numpy as np
from numba import from_dtype
from numpy.typing import NDArray

from comma_sdr.air import coded
from comma_sdr.air.lora import LoraFormat, usual_low_data_rate, whitening
from comma_sdr.air.lora_profile import LoraProfile
from comma_sdr.air.waveform import chirp
from receiver.dsp.core.butterflies import TWIDDLES, bit_reversal, twiddles
from receiver.dsp.core.pulse import HALF_SPAN_CHIPS, receive_pulse
from receiver.dsp.core.simd import LANES, aligned
from receiver.dsp.lora.state.packets import PACKET, SLOT
from receiver.dsp.work import Settings

MAX_Q = 1 << 12
ROW = MAX_Q + 3 * LANES  # a scratch row; not a power of two, which caches dislike
TAP_PHASES = 64  # of the resampler: the nearest is at most 1/128 chip off
LAGS, FIRST_LAG = LANES, -7  # of a packet's echoes, in half chips: 30 µs either way at 125 kHz
ECHO_ROW = ROW + 4 * LANES  # a slot's samples between zeros
WHITEN, TO_WHITE, FROM_WHITE = range(3)  # the matrices in `echo_bases`
MAX_UPCHIRPS = 1024  # a longer preamble is taken to start here
MAX_SLOTS = MAX_UPCHIRPS + 1536  # 255 bytes at SF 5, rate 4/8, in low-data-rate mode
MAX_COSTS = 432 * MAX_Q  # the same at SF 12

# The rows of `priors`: any chirp, multiples of 4 without and with the +1, and the sync chirps.
ANY, FOURS, FOURS_PLUS_ONE, SYNC = range(4)
_NEVER = -200.0  # the logarithm of a prior of zero
_STEP_ENERGY = 0.3  # chips' worth that a slot's frequency steps put outside the band
MEAN_RISK = 2e-5  # well under the 1e-4 allowed, since a crowd makes the posteriors too sure
_USUAL_CARRIER_HZ = 890e6  # of a source that does not say: between Europe's band and America's
_WIDEST_CFO = 0.2  # of the bandwidth; the frontend's filter is flat that far
_COMMA_SHARE = 0.05  # the prior of its sync word, in a profile for ordinary packets
_NAMED_SHARE = 0.97  # that of a sync word which the profile names
_STRAY_SHARE = 0.02  # that of sync chirps which no word gives, as an SX126x's registers can
_WEAKEST = {"lora": 4.2, "comma": 3.0}  # 2 to 3 dB under what each code decodes


# The profile and the settings. The arrays are indexed by spreading factor.
_RULES = np.dtype(
    [
        ("bandwidth_hz", "f8"),
        ("carrier_hz", "f8"),
        ("max_risk", "f8"),  # that an ordinary packet is wrong, with which it is still delivered
        ("max_cfo", "f8"),  # cycles a chip
        ("weakest", "f8"),  # Es/N0 over all antennas, under which nothing is searched for
        ("explicit_header", "?"),
        ("length", "i8"),  # this and the next two stand in for a header that is not sent
        ("parity", "i8"),
        ("crc", "?"),
        ("low_rate_is_given", "?"),
        ("low_rate", "u1", 13),
        ("extra_upchirps", "i8", 13),
        ("comma_sync", "i8"),  # −1 if there is none
        ("comma_length", "i8", 13),  # 0 if there is none
        ("comma_low_rate", "u1", 13),
        ("cancel", "?"),  # whether anything is subtracted
        ("soft", "?"),  # whether undecoded chirps are
        ("may_fade", "?"),  # whether a steady packet that fails is tried as a fading one
        ("refit_at", "f8"),  # the fall in noise power that is worth refitting a decoded packet for
    ],
    align=True,
)
# In these two, the rows that vectors run over come first, so that they start on cache lines.
_TABLES = np.dtype(
    [
        ("twiddles", "f4", TWIDDLES),
        ("upchirp", "f4", (4, 2 * MAX_Q)),  # at whole chips, and half a chip later
        ("priors", "f4", (5, 2 * MAX_Q)),  # logarithms, in bit-reversed order
        ("echo_bases", "f4", (13, 3, LAGS, 2 * LAGS)),  # columns, each after as many zeros
        ("taps", "f4", (TAP_PHASES + 1, 2, 2 * HALF_SPAN_CHIPS)),  # for whole and half chips
        ("order", "i2", 2 * MAX_Q),  # bit reversal
        ("whitening", "u1", len(whitening())),
        ("blank_packet", PACKET),
        ("blank_slot", SLOT),
    ],
    align=True,
)
_SCRATCH = np.dtype(
    [
        ("wave", "f4", (6, ROW)),  # a slot's samples as in the residual, then their frequencies
        ("beam", "f4", (4, ROW)),  # a piece of a slot, beamformed
        ("bins", "f4", (6, ROW)),  # a slot's chips, its bins, and two values for each bin
        ("padded", "f4", (4, ECHO_ROW)),
        ("lags", "f4", (2 * LAGS + 4, LANES)),  # sums for each lag; then two vectors of taps
        ("echo_sums", "f4", (MAX_SLOTS, 3 * LAGS)),  # of the taps before a slot, and their weight
        ("states", "f8", (MAX_SLOTS, 10)),  # a Kalman filter's, before and after each slot
    ],
    align=True,
)
Rules = Annotated[Any, from_dtype(_RULES)]
Tables = Annotated[Any, from_dtype(_TABLES)]
Scratch = Annotated[Any, from_dtype(_SCRATCH)]


def _record(kind: np.dtype[Any]) -> Any:
    return aligned(kind.itemsize // 4 + 1).view(np.uint8)[: kind.itemsize].view(kind)[0]


@lru_cache(maxsize=8)
def scratch(thread: int) -> Scratch:
    """The channels of one thread take turns in it."""
    return _record(_SCRATCH)


def comma_format(
    profile: LoraProfile, spreading_factor: int, bandwidth_hz: float
) -> LoraFormat | None:
    """The radio settings of a COMMA message, if the profile hears any at this spreading factor."""
    heard = profile.comma_sync_word is not None and spreading_factor >= 7
    return coded.radio_format(profile, spreading_factor, bandwidth_hz) if heard else None


@lru_cache(maxsize=8)
def tables(profile: LoraProfile) -> Tables:
    """They are never written to, so all channels share them."""
    t = _record(_TABLES)
    for sf in profile.spreading_factors:
        q = 1 << sf
        t["echo_bases"][sf, :, :, LAGS:] = _echo_bases(q).swapaxes(1, 2)
        whole, later = chirp(0, np.arange(q), q), chirp(0, np.arange(q) + 0.5, q)
        t["upchirp"][:, q : 2 * q] = whole.real, whole.imag, later.real, later.imag
        t["order"][q : 2 * q] = bit_reversal(q)
        t["priors"][:, q : 2 * q] = _priors(profile, q)[:, bit_reversal(q)]
    fraction = np.arange(TAP_PHASES + 1)[:, None, None] / TAP_PHASES
    time = np.arange(1 - HALF_SPAN_CHIPS, HALF_SPAN_CHIPS + 1) + np.array([[0], [0.5]])
    t["taps"], t["twiddles"] = receive_pulse(time - fraction) / 2, twiddles()
    t["whitening"] = list(whitening())
    return t


def _echo_bases(q: int) -> NDArray[np.float64]:
    """L⁻¹, Lᵀ and L⁻ᵀ, where L·Lᵀ holds the correlations of chirps that are half chips apart."""
    time = np.arange(0, q, 0.5)
    wave = chirp(0, time, q)
    by_lag = np.array([np.vdot(wave, np.roll(wave, lag)).real for lag in range(LAGS)]) / len(time)
    gram = by_lag[np.abs(np.subtract.outer(np.arange(LAGS), np.arange(LAGS)))]
    lower = np.linalg.cholesky(gram + _STEP_ENERGY / q * np.eye(LAGS))
    inverse = np.tril(np.linalg.inv(lower))
    return np.stack([inverse, lower.T, inverse.T])


def _priors(profile: LoraProfile, q: int) -> NDArray[np.float64]:
    words = np.ones(256) / 256
    stray = _STRAY_SHARE
    for word, share in (profile.comma_sync_word, _COMMA_SHARE), (profile.sync_word, _NAMED_SHARE):
        if word is not None:
            words, stray = words * (1 - share), stray * (1 - share)
            words[word] += share
    rows = np.zeros((5, q))
    rows[ANY], rows[FOURS, ::4], rows[FOURS_PLUS_ONE, 1::4] = 1 / q, 4 / q, 4 / q
    rows[SYNC:] = stray / q
    for half in range(2):
        nibbles = words.reshape(16, 16).sum(1 - half)
        # An SX126x takes a nibble over 7 as negative.
        for values in np.arange(16), (np.arange(16) ^ 8) - 8:
            np.add.at(rows[SYNC + half], 8 * values % q, nibbles / 2)
    return np.log(rows, out=np.full(rows.shape, _NEVER), where=rows > 0)


def rules(profile: LoraProfile, bandwidth_hz: float, settings: Settings) -> Rules:
    """For a channel of this bandwidth."""
    plain, given, sync = profile.radio_format(), profile.low_data_rate, profile.comma_sync_word
    factors = range(13)
    commas = [comma_format(profile, sf, bandwidth_hz) for sf in factors]
    usual = [usual_low_data_rate(sf, bandwidth_hz) for sf in factors]
    values = {
        "cancel": settings.cancel,
        "may_fade": True,
        "soft": settings.detector == "amp",
        "bandwidth_hz": bandwidth_hz,
        "carrier_hz": _USUAL_CARRIER_HZ,
        "max_risk": MEAN_RISK,
        "max_cfo": min(profile.max_cfo_hz / bandwidth_hz, _WIDEST_CFO),
        "weakest": _WEAKEST[profile.code],
        "explicit_header": profile.explicit_header or profile.code == "comma",
        "length": profile.payload_bytes,
        "parity": plain.parity_chirps,
        "crc": plain.crc,
        "low_rate_is_given": given is not None,
        "low_rate": usual if given is None else given,
        "extra_upchirps": [LoraFormat(sf, sx126x=plain.sx126x).extra_upchirps for sf in factors],
        "comma_sync": -1 if sync is None else sync,
        "comma_length": [coded.radio_length(profile.payload_bytes, f) if f else 0 for f in commas],
        "comma_low_rate": [bool(f and f.low_data_rate) for f in commas],
    }
    record = _record(_RULES)
    for name, value in values.items():
        record[name] = value
    return record
