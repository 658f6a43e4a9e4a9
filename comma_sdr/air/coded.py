"""The `comma-lora` format: the tree code inside an ordinary LoRa packet.

    check bits, payload ─► tree code ─► four words a block ─► nibbles ─► whiten ─► radio bytes

The chip undoes the last two steps, sends each word as one chirp and adds its own parity chirps.
docs/device/air-interface.md is the specification.
"""

from functools import cache

from comma_sdr.air.hashing import CHECK_DOMAIN, hash_words
from comma_sdr.air.lora import (
    BLOCK_MASKS,
    FIRST_BLOCK_CHIRPS,
    LoraFormat,
    usual_low_data_rate,
    whitening,
)
from comma_sdr.air.lora_profile import COMMA_PAYLOAD_BITS, COMMA_SYNC_WORD, LoraProfile
from comma_sdr.air.tree import TreeCode
from comma_sdr.errors import InputError

CHECK_BITS = 24
TREE_SEED = 0
LOWEST_SPREADING_FACTOR = 7  # below it the chip families differ
WORDS = 4  # the chirps of a block that the payload bytes choose
BLOCK_CHIRPS = WORDS + 1

# Each word's share of the fresh bits. A word that follows a parity chirp takes that one's share
# too, which keeps the beam evenly full.
_FIRST_WEIGHTS, _LATER_WEIGHTS = (2, 2, 2, 2), (2, 1, 1, 1)
# Chirp 4 sums words 0 to 2 alone, so a search can score it before it branches on word 3.
_FIRST_BLOCK_ORDER = (0, 1, 2, 4, 3, 5, 6, 7)


def radio_format(
    profile: LoraProfile, spreading_factor: int | None = None, bandwidth_hz: float | None = None
) -> LoraFormat:
    """The radio's settings for a COMMA message, whichever code the profile itself sends.

    The defaults are the profile's lowest spreading factor and its bandwidth.
    """
    sf = spreading_factor or profile.radio_format().spreading_factor
    sync_word = profile.comma_sync_word
    return LoraFormat(
        spreading_factor=sf,
        parity_chirps=1,
        explicit_header=False,
        crc=False,
        low_data_rate=usual_low_data_rate(sf, bandwidth_hz or profile.bandwidth_hz),
        preamble_upchirps=profile.preamble_upchirps,
        sync_word=COMMA_SYNC_WORD if sync_word is None else sync_word,
        sx126x=profile.chip_family == "sx126x",
        inverted=profile.polarity == "inverted",
    )


def radio_length(payload_bytes: int, settings: LoraFormat) -> int:
    """How many bytes the radio sends. They fill its blocks exactly, so it adds no padding."""
    later = _later_blocks(payload_bytes, settings)
    return (settings.first_block_nibbles + later * settings.block_nibbles) // 2


def radio_bytes(payload: bytes, settings: LoraFormat) -> bytes:
    """What to hand to the radio as its payload. Raises `InputError`."""
    code = tree_code(len(payload), settings)
    check = hash_words(CHECK_DOMAIN, *payload) & ((1 << CHECK_BITS) - 1)
    symbols = code.encode(TREE_SEED, check << 8 * len(payload) | int.from_bytes(payload, "big"))
    words = [symbol for symbol, summed in zip(symbols, code.sums, strict=True) if not summed]
    nibbles = []
    for at in range(0, len(words), WORDS):
        # The first block's chirps are shorter, and take the top bits of their symbols.
        unsent = 0 if at else code.symbol_bits - settings.first_block_nibbles
        nibbles += [
            sum((word >> place & 1) << i for i, word in enumerate(words[at : at + WORDS]))
            for place in range(unsent, code.symbol_bits)
        ]
    pairs = zip(nibbles[::2], nibbles[1::2], whitening(), strict=False)
    return bytes((high << 4 | low) ^ mask for low, high, mask in pairs)


def chirp_order(chirps: int) -> tuple[int, ...]:
    """Which data chirp each slot of `tree_code` is."""
    return (*_FIRST_BLOCK_ORDER, *range(FIRST_BLOCK_CHIRPS, chirps))


@cache
def tree_code(payload_bytes: int, settings: LoraFormat) -> TreeCode:
    """The code with the chip's parity chirps, one slot for each chirp of `chirp_order`."""
    later = _later_blocks(payload_bytes, settings)
    fresh = iter(_word_bits(8 * payload_bytes + CHECK_BITS, later, settings))
    masks = [BLOCK_MASKS[4][chirp] for chirp in _FIRST_BLOCK_ORDER] + [*BLOCK_MASKS[1]] * later
    slot_bits, sums, words = [], [], 0
    for mask in masks:
        is_word = mask.bit_count() == 1
        words = mask.bit_length() if is_word else words  # of this block, so far
        slot_bits.append(next(fresh) if is_word else 0)
        sums.append(0 if is_word else int(f"{mask:0{words}b}"[::-1], 2))
    # NumPy's integers are equal keys to the cache, and would overflow in a later caller's shifts.
    return TreeCode(int(settings.block_nibbles), tuple(map(int, slot_bits)), tuple(sums))


def _later_blocks(payload_bytes: int, settings: LoraFormat) -> int:
    """The fewest that end on a whole byte and leave a quarter of the radio's bits for parity."""
    low, high = (bits // 8 for bits in COMMA_PAYLOAD_BITS)
    if not low <= payload_bytes <= high:
        raise InputError(f"a COMMA message takes {low} to {high} bytes, not {payload_bytes}")
    plain = not (settings.explicit_header or settings.crc) and settings.parity_chirps == 1
    if not plain or settings.spreading_factor < LOWEST_SPREADING_FACTOR:
        raise InputError("a COMMA message needs SF 7 or more, rate 4/5, no header and no CRC")
    blocks, nibbles = 0, settings.first_block_nibbles
    while nibbles % 2 or 3 * nibbles < 8 * payload_bytes + CHECK_BITS:
        blocks, nibbles = blocks + 1, nibbles + settings.block_nibbles
    return blocks


def _word_bits(stream_bits: int, later_blocks: int, settings: LoraFormat) -> list[int]:
    """Fresh bits in each word: its share of those that are left, as far as they fit."""
    weights = _FIRST_WEIGHTS + _LATER_WEIGHTS * later_blocks
    counts, weight_left = [], sum(weights)
    for word, weight in enumerate(weights):
        room = settings.first_block_nibbles if word < WORDS else settings.block_nibbles
        counts.append(min(room, -(-stream_bits * weight // weight_left)))
        stream_bits, weight_left = stream_bits - counts[-1], weight_left - weight
    return counts
