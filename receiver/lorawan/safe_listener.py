"""`--safe-listener`: what a gateway that cannot transmit may tell a network server."""

from receiver.dsp.work import LoraMessage

# Below all that a concentrator reports: it decodes down to about −20 dB and −142 dBm. ChirpStack
# sends through a gateway with margin or else the best SNR, The Things Stack through the best RSSI,
# and both let the best SNR drive ADR.
LEVELS = {"rssi": -150, "lsnr": -30.0}

_JOIN_REQUEST, _CONFIRMED_UP, _REJOIN_REQUEST = 0, 4, 6  # the first byte's top three bits


def awaits_answer(message: LoraMessage) -> bool:
    """Whether a server would spend a nonce or a counter on this, for an answer that we cannot send.

    A server never learns the sync word, so only the type counts.
    """
    first = bytes.fromhex(message.payload[:2])
    return bool(first) and first[0] >> 5 in (_JOIN_REQUEST, _CONFIRMED_UP, _REJOIN_REQUEST)
