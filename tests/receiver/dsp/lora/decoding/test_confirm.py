import pytest

from receiver.dsp.lora import engine
from receiver.dsp.lora.decoding.confirm import confirm
from tests.support.scenes import emulate, hear


@pytest.mark.parametrize(("vanished", "delivered"), [(1, True), (2, False)])
def test_a_packet_whose_chirps_have_vanished_is_counted_and_not_sent(
    monkeypatch, vanished, delivered
):
    def without_last_chirps(scene, rows):
        # What was subtracted is not added back, so nothing is where these chirps should be.
        for p in scene.packets[rows]:
            stop = p["slot0"] + p["header"]["count"]
            scene.slots["weight"][stop - vanished : stop] = 0
        confirm(scene, rows)

    monkeypatch.setattr(engine, "confirm", without_last_chirps)
    heard = hear(emulate(on_air=0.3, esn0_db=30, duration_s=1, channel="los"))
    assert len(heard.sent) > 3
    assert len(heard.pairs) == len(heard.sent) * delivered
    assert heard.undecoded == heard.missed


@pytest.mark.parametrize(("on_air", "withheld"), [(20, False), (250, True)])
def test_only_past_capacity_are_doubtful_packets_withheld(monkeypatch, on_air, withheld):
    def as_if_sure(scene, rows):
        scene.packets["verdict"]["risk"] = 0
        confirm(scene, rows)

    emulator = emulate(on_air=on_air, esn0_db=12, esn0_max_db=35, duration_s=0.1)
    wary = hear(emulator)
    monkeypatch.setattr(engine, "confirm", as_if_sure)
    trusting = hear(emulator)
    assert (len(wary.pairs) < len(trusting.pairs)) == withheld
    assert len(wary.pairs) + wary.undecoded == len(trusting.pairs) + trusting.undecoded
