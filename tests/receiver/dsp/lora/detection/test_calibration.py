"""A chirp's posterior against how often that chirp is right, as the decoder first gets it."""

import numpy as np
import pytest

from comma_sdr.air.lora_packet import encode_lora
from receiver.dsp.lora import engine
from receiver.dsp.lora.state.packets import OPEN
from tests.support.scenes import SF7, emulate, hear


def posteriors(monkeypatch, emulator):
    """For each data chirp of the whole packets: its likeliest's posterior, and if it is right."""
    sent = [packet for truth in emulator.truths() for packet in truth.sent]
    places = np.array([(packet.sample / 2, packet.cfo_hz / 125e3 * 128) for packet in sent])
    seen, engines, decode_packets, decode = {}, [], engine.decode_packets, engine.Engine.decode

    def note(scene, order):
        for p in scene.packets[engine.ready(scene) & (scene.packets["state"] == OPEN)]:
            place = engines[-1].window.first_chip + p["fit"]["origin"], p["fit"]["cfo"]
            near = np.abs(places - place).sum(1)
            chirps = encode_lora(sent[near.argmin()].payload, SF7).symbols
            slots = scene.slots[
                p["slot0"] + p["header"]["data"] : p["slot0"] + p["header"]["count"]
            ]
            if near.min() < 1.7 and len(slots) == len(chirps):
                seen.setdefault(near.argmin(), (slots["weight"].copy(), slots["chirp"] == chirps))
        decode_packets(scene, order)

    monkeypatch.setattr(engine, "decode_packets", note)
    monkeypatch.setattr(engine.Engine, "decode", lambda e, *x: engines.append(e) or decode(e, *x))
    hear(emulator)
    return (np.concatenate(column) for column in zip(*seen.values(), strict=True))


@pytest.mark.parametrize(
    ("scene", "too_sure"),
    [
        ({"antennas": 1, "channel": "los", "on_air": 1, "esn0_db": 8.5, "duration_s": 12}, 2),
        ({"antennas": 8, "on_air": 150, "esn0_db": 10, "duration_s": 0.15}, 5),
        ({"antennas": 2, "on_air": 50, "esn0_db": 20, "duration_s": 0.4}, 10),
    ],
    ids=["alone", "crowd", "crowd on two antennas"],
)
def test_chirps_are_wrong_about_as_often_as_their_posteriors_say(monkeypatch, scene, too_sure):
    """Another packet's chirp can look just like one's own, so a crowd's are too sure at first."""
    weights, right = posteriors(monkeypatch, emulate(**scene))
    for low, high in (0.3, 0.7), (0.7, 0.95), (0.95, 0.999):
        chosen = (weights >= low) & (weights < high)
        expected, wrong = np.sum(1 - weights[chosen]), np.sum(~right[chosen])
        assert expected > 8
        assert expected / 3 < wrong < too_sure * expected
    assert np.mean(~right[weights >= 0.999]) < 1e-3 * too_sure
