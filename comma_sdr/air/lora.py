"""The LoRa packet: from payload bytes to the chirps that a stock chip sends.

    whiten, CRC ─► nibbles ─► blocks of m nibbles ─► parity words ─► rotate, ungray ─► chirps

A chirp here has no "+1": that belongs to the waveform of software modulators.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cache

MAX_PAYLOAD_BYTES = 255
HEADER_NIBBLES = 5
FIRST_BLOCK_CHIRPS = 8
CODING_RATES = ("4/5", "4/6", "4/7", "4/8")
HEADER_CHECK_MASKS = (0xF00, 0x8E1, 0x49A, 0x257, 0x12F)
# Which of a nibble's bits each chirp of a block sums, by the number of parity chirps.
_HAMMING = (1, 2, 4, 8, 0b0111, 0b1110, 0b1011, 0b1101)
BLOCK_MASKS = {1: (1, 2, 4, 8, 0b1111), 2: _HAMMING[:6], 3: _HAMMING[:7], 4: _HAMMING}
# What the chips' crystals divide down to. The last two are those of the 2.4 GHz band.
BANDWIDTHS_HZ = (*(500_000 / n for n in (64, 48, 32, 24, 16, 12, 8, 4, 2, 1)), 203_125, 406_250)
_LOW_DATA_RATE_SYMBOL_S = 0.016
# A nibble's four bits, 16 places apart: a block's four words then fit in one integer.
_SPREAD = tuple(sum((nibble >> i & 1) << 16 * i for i in range(4)) for nibble in range(16))


@dataclass(frozen=True)
class LoraFormat:
    """A radio's settings for one packet."""

    spreading_factor: int = 7
    parity_chirps: int = 1  # 1 to 4, for the rates 4/5 to 4/8
    explicit_header: bool = True
    crc: bool = True
    low_data_rate: bool = False
    preamble_upchirps: int = 8
    sync_word: int = 0x12
    sx126x: bool = False  # it differs from the SX127x at SF 5 and 6, and in `sync_chirps`
    inverted: bool = False  # "invert IQ": the complex conjugate goes on the air

    @property
    def q(self) -> int:
        """Chips in a chirp."""
        return 1 << self.spreading_factor

    @property
    def coding_rate(self) -> str:
        """As in "4/5"."""
        return CODING_RATES[self.parity_chirps - 1]

    @property
    def extra_upchirps(self) -> int:
        """Between the downchirps and the data."""
        return 2 if self.sx126x and self.spreading_factor < 7 else 0

    @property
    def first_block_nibbles(self) -> int:
        """Also the bits in each of that block's chirps."""
        return self.spreading_factor - (0 if self.extra_upchirps else 2)

    @property
    def block_nibbles(self) -> int:
        """In each later block."""
        return self.spreading_factor - 2 * self.low_data_rate

    @property
    def sync_chirps(self) -> tuple[int, int]:
        """Eight times each nibble of the sync word. An SX126x reads a nibble as signed."""
        high, low = (
            8 * (nibble - 16 * (self.sx126x and nibble > 7)) % self.q
            for nibble in divmod(self.sync_word, 16)
        )
        return high, low

    def nibbles(self, payload_bytes: int) -> int:
        """Header, payload and CRC, without padding."""
        return HEADER_NIBBLES * self.explicit_header + 2 * payload_bytes + 4 * self.crc

    def data_chirps(self, payload_bytes: int) -> int:
        """All chirps after the preamble."""
        later = max(0, self.nibbles(payload_bytes) - self.first_block_nibbles)
        return FIRST_BLOCK_CHIRPS + -(-later // self.block_nibbles) * (4 + self.parity_chirps)

    def air_symbols(self, payload_bytes: int) -> float:
        """The whole packet's length."""
        preamble = self.preamble_upchirps + 4.25 + self.extra_upchirps
        return preamble + self.data_chirps(payload_bytes)


def exact_bandwidth_hz(printed: float) -> float:
    """The chip's bandwidth that a figure in Hz or kHz stands for, or else the figure itself.

    Data sheets and drivers round or cut 20,833⅓ to 20833, 20830, 20800, 20.83, 20.8 and 20. The
    0.16% of 20800 would be 0.8 chip in each chirp at SF 9. A figure such as 20000 Hz is meant.
    """
    unit_hz, coarsest = (1000, 0) if printed < 1000 else (1, 2 + (printed > 100_000))
    for exact in BANDWIDTHS_HZ:
        for step in (10.0**place for place in range(coarsest, -7, -1)):
            cut, rounded = (math.floor(exact / unit_hz / step + half) for half in (0, 0.5))
            if math.isclose(printed, cut * step) or math.isclose(printed, rounded * step):
                return int(exact) if exact == int(exact) else exact
    return printed


def usual_low_data_rate(spreading_factor: int, bandwidth_hz: float) -> bool:
    """Whether drivers turn the mode on by themselves. A device is free to differ."""
    return (1 << spreading_factor) / bandwidth_hz > _LOW_DATA_RATE_SYMBOL_S


@cache
def whitening() -> bytes:
    """What each payload byte is XORed with."""
    state, sequence = 0xFF, bytearray()
    for _ in range(MAX_PAYLOAD_BYTES):
        sequence.append(state)
        state = (state << 1 | (state & 0xB8).bit_count() & 1) & 0xFF
    return bytes(sequence)


def crc16(payload: bytes) -> int:
    """The payload as a polynomial, modulo x^16 + x^12 + x^5 + 1. No zeros are appended."""
    remainder = 0
    for byte in payload:
        for place in range(7, -1, -1):
            remainder = remainder << 1 | byte >> place & 1
            remainder ^= 0x11021 * (remainder >> 16)
    return remainder


def header_nibbles(payload_bytes: int, parity_chirps: int, crc: bool) -> list[int]:
    """The explicit header, with its five check bits."""
    word, check = payload_bytes << 4 | parity_chirps << 1 | crc, 0
    for mask in HEADER_CHECK_MASKS:
        check = check << 1 | (word & mask).bit_count() & 1
    return [word >> 8, word >> 4 & 15, word & 15, check >> 4, check & 15]


@cache
def word_chirp(word: int, position: int, bits: int, spreading_factor: int) -> int:
    """The chirp at `position` in a block that carries a word: rotate right, then undo Gray."""
    turn = position % bits
    gray, value = (word >> turn | word << (bits - turn)) & ((1 << bits) - 1), 0
    while gray:
        value, gray = value ^ gray, gray >> 1
    return int(value << (spreading_factor - bits))


def block_chirps(nibbles: Sequence[int], parity_chirps: int, spreading_factor: int) -> list[int]:
    """One block. It has as many bits in a chirp as it has nibbles."""
    planes = sum(_SPREAD[nibble] << k for k, nibble in enumerate(nibbles))
    chirps = []
    for position, mask in enumerate(BLOCK_MASKS[parity_chirps]):
        picked = planes & _SPREAD[mask] * 0xFFFF
        word = (picked ^ picked >> 16 ^ picked >> 32 ^ picked >> 48) & 0xFFFF
        chirps.append(word_chirp(word, position, len(nibbles), spreading_factor))
    return chirps


def data_chirps(payload: bytes, settings: LoraFormat, padding: Sequence[int] = ()) -> list[int]:
    """The chirps after the preamble. Spare nibbles come from `padding`, and are 0 past its end."""
    body = bytes(a ^ b for a, b in zip(payload, whitening(), strict=False))
    if settings.crc:
        body += crc16(payload).to_bytes(2, "little")
    nibbles = [half for byte in body for half in (byte & 15, byte >> 4)]
    if settings.explicit_header:
        nibbles = header_nibbles(len(payload), settings.parity_chirps, settings.crc) + nibbles
    used, sf = len(nibbles), settings.spreading_factor
    nibbles += [*padding, *[0] * sf]
    first, m = settings.first_block_nibbles, settings.block_nibbles
    chirps = block_chirps(nibbles[:first], 4, sf)
    for at in range(first, used, m):
        chirps += block_chirps(nibbles[at : at + m], settings.parity_chirps, sf)
    return chirps
