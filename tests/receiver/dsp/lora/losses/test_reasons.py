"""The packets found and their reasons against the emulator's truth."""

from collections import Counter
from dataclasses import replace

import numpy as np
import pytest
from scipy.signal import firwin, lfilter

from comma_sdr.air.profiles import load_profile
from loss_scenes import CASES, RATE_HZ, Case, crowd, judge, lone, receive, scene
from receiver import Receiver
from receiver.status import Status
from receiver.tally import Tally


def tally(air):
    return Tally.total(Tally.of(result, air.profile) for result in receive(air))


def noise(air, db, width_hz=None):
    """Over the emulator's own, which is all that the stream's first samples hold."""
    x = np.random.default_rng(0).normal(size=(len(air.samples), 2)).view(complex)
    x *= 10 ** (db / 20) * air.samples[:200].std() / np.sqrt(2)
    return x if width_hz is None else lfilter(firwin(201, width_hz / 2, fs=RATE_HZ), 1, x, axis=0)


@pytest.mark.parametrize(
    ("name", "scale", "reason"),
    [
        ("weak", 0.25, "too_weak"),
        ("no-cancel", 0.15, "collided"),
        ("crc", 0.15, "bad_crc"),
        ("coding", 0.15, "unknown_coding"),
        ("broken", 0.3, "cut_short"),
        ("range", 0.2, "off_frequency"),
        ("fsk", 0.25, "interference"),
        ("gaps", 0.25, "dropped"),
    ],
)
def test_each_reason_is_given_where_it_is_true(name, scale, reason):
    air = scene(CASES[name], scale)
    verdict = judge(air, receive(air))
    assert verdict.pairs[reason, reason] >= 5
    assert verdict.right >= 0.85 * verdict.pairs.total()
    assert 0.95 * verdict.findable - 1 <= verdict.found <= 1.05 * verdict.sent


def test_a_strong_packet_that_shows_no_reason_has_none():
    sender = Case("", lone(1, 20, 30), profile={"spreading_factor": 7, "explicit_header": False})
    air = replace(scene(sender, 0.1), profile=load_profile("lora", spreading_factor=7))
    assert tally(air).reasons == {"unknown": len(air.sent)}
    receiver = Receiver(air.profile, rate_hz=RATE_HZ)
    assert receiver.push(air.samples) + receiver.flush() == []
    assert receiver.diagnosis() and not Status(diagnosis=receiver.diagnosis()).mismatch
    assert receiver.status()["lost_by_reason"] == {"unknown": len(air.sent)}


def test_the_end_of_a_recording_cuts_a_packet_short_and_drops_none():
    air = scene(Case("", lone(1, 20, 20)), 0.03)
    air.samples = air.samples[: int(air.sent[-1].end_sample) - 4000]
    assert tally(air).reasons == {"cut_short": 1}


def test_noise_in_the_channel_is_named_with_its_level_and_is_no_crowd():
    air = scene(Case("", lone(1, 20, 30)), 0.1)
    air.samples += noise(air, 30, 125e3)
    heard = tally(air)
    assert (heard.found, heard.hints["crowded"], heard.leading) == (0, 0, "interference")
    assert heard.foreign["wide"].level_db == pytest.approx(30, abs=2)


@pytest.mark.parametrize("is_gain", [False, True])
def test_noise_that_sets_in_is_told_from_a_step_of_gain(is_gain):
    air = scene(Case("", lone(1, 20, 30)), 0.45)
    later = slice(int(0.3 * RATE_HZ), None)
    air.samples[later] += 30 * air.samples[later] if is_gain else noise(air, 30)[later]
    assert tally(air).leading == (None if is_gain else "interference")


@pytest.mark.parametrize(
    ("name", "kind"), [("upchirps", "upchirps"), ("hops", "narrow"), ("jammer-4", "directional")]
)
def test_a_signal_that_is_taken_out_is_named_and_nothing_else_is_blamed(name, kind):
    heard = tally(scene(CASES[name], 0.3 if name == "upchirps" else 0.12))
    assert heard.foreign[kind].is_notable
    assert heard.leading in (None, "interference")
    assert kind == "upchirps" or "wide" not in heard.foreign


def test_a_filtered_source_has_no_foreign_signal():
    air = scene(Case("", lone(1, 7, 10)), 0.15)
    air.samples = lfilter(firwin(201, 75e3, fs=RATE_HZ), 1, air.samples, axis=0).astype("c8")
    heard = tally(air)
    assert (set(heard.reasons), heard.foreign) == ({"too_weak"}, {})


def test_clipping_is_named_in_place_of_the_overload_that_it_looks_like():
    air = scene(Case("", crowd(1, 10, 20, 45)), 0.1)
    receiver = Receiver(air.profile, rate_hz=RATE_HZ)
    receiver.push(air.samples)
    assert not Status(frontend=receiver.status()).clipping
    receiver.push(np.clip(air.samples.view("f4"), -0.012, 0.012).view("c8").repeat(3, 0) * 9)
    clipping = Status(frontend=receiver.status()).clipping
    crowded = Tally(100, 50, reasons=Counter(collided=50))
    assert "lower the gain" in crowded.cause(clipping)


def test_a_packet_from_a_jammers_direction_is_not_too_weak():
    air = scene(Case("", lone(4, 22, 22)), 0.15)
    # The strongest direction of the samples is one of the packets'.
    packet = air.sent[len(air.sent) // 2]
    during = air.samples[int(packet.sample) : int(packet.end_sample)]
    direction = np.linalg.eigh(during.T @ during.conj())[1][:, -1]
    air.samples += noise(air, 20) * 2 * direction
    heard = tally(air)
    assert heard.decoded < len(air.sent)
    assert heard.foreign["directional"].is_notable and not heard.reasons["too_weak"]
