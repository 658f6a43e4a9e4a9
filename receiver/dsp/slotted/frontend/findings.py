"""What the beacon shows to be wrong with a site, as sentences with the cause and the fix."""

import math

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.profile import Profile
from comma_sdr.io.stream import Block, StreamInfo
from comma_sdr.sync.beacon.sighting import Beacon
from comma_sdr.sync.beacon.tracker import BeaconTracker
from comma_sdr.sync.delays import out_of_step
from receiver.dsp.core.levels import count_clipped

_DRIFT_RAD = 0.3  # at a packet's ends, from which drift would cost packets
_FAR_SHARE = 0.37  # of the bandwidth: further off centre, the first filter cuts into the band
_WRONG_RATE_PPM = 200  # no crystal is this far off
_CRYSTAL_PPM = 80  # two plain crystals' errors together
_PROBE_SAMPLES, _PROBE_S = 1024, 0.5  # so many, so often: cheap, and enough to see _CLIPPED
_CLIPPED = 0.01  # of the samples; ten in a probe


def beacon_findings(tracker: BeaconTracker, heard: Beacon | None) -> dict[str, str]:
    """By key, given the last beacon that was heard."""
    if heard is None:
        return {}
    profile, info = tracker.profile, tracker.baseband.info
    per_chip = tracker.baseband.inputs_per_chip
    findings = out_of_step([delay * per_chip for delay in heard.delays])
    period, ppm = tracker.period_monitor.period_slots(profile), heard.ppm * heard.settled
    if period and abs(period / profile.frame_slots - 1) < 0.01 and period != round(period):
        ppm = (period / profile.frame_slots - 1) * 1e6
    elif period:
        findings["beacon_period"] = (
            f"beacons come every {period:.6g} slots, and the profile has frame_slots = "
            f"{profile.frame_slots}; use the beacon's profile, or --set frame_slots={round(period)}"
        )
    if abs(ppm) > _WRONG_RATE_PPM:
        rate_hz = likely_rate(info.rate_hz * (1 + ppm * 1e-6))
        findings["sample_rate"] = (
            f"by the beacon the sample rate is {rate_hz:.10g} Hz, not {info.rate_hz:.10g}; "
            f"use --rate {rate_hz:.10g}"
        )
    if abs(heard.cfo_hz) > _FAR_SHARE * profile.bandwidth_hz:
        findings["off_centre"] = (
            f"the signal is {heard.cfo_hz:+.0f} Hz from where it is expected, and loses the edge "
            f"of its band; use --signal-offset={round(info.offset_hz + heard.cfo_hz, -2):.0f}"
        )
    half_packet_s = profile.user_slots * profile.slot_s / 2
    if math.pi * abs(heard.drift_hz_s) * half_packet_s**2 > _DRIFT_RAD:
        findings["drift"] = (
            f"the beacon's frequency drifts by {heard.drift_hz_s:+.1f} Hz/s, which is being "
            "followed; let the receiver and the beacon warm up, or give them a TCXO"
        )
    return findings


def likely_rate(measured_hz: float) -> float:
    """The roundest rate that a crystal's error would explain."""
    rounded = (float(f"{measured_hz:.{digits}g}") for digits in range(1, 7))
    return next(hz for hz in rounded if abs(hz / measured_hz - 1) < _CRYSTAL_PPM * 1e-6)


class BeaconClipping:
    """Now and then compares a stretch of raw samples in a beacon with one in the user slots."""

    def __init__(self, profile: Profile, info: StreamInfo) -> None:
        self._profile, self._rate_hz = profile, info.rate_hz
        self._shares: dict[str, float] = {}
        self._next: dict[str, float] = {"beacon": -math.inf, "users": -math.inf}

    def add(self, block: Block, heard: Beacon | None) -> None:
        """Take in a raw block, given any beacon near it."""
        if heard is None:
            return
        profile = self._profile
        slot = profile.slot_s * self._rate_hz * (1 + heard.ppm * 1e-6)
        spans = {
            "beacon": (1, profile.beacon_slots - 2),
            "users": (profile.first_user_slot + 1, profile.user_slots - 2),
        }
        for part, (first, slots) in spans.items():
            if block.start < self._next[part] <= block.start + _PROBE_S * self._rate_hz:
                continue
            period, length = profile.frame_slots * slot, slots * slot
            # The end of the first such span that ends in the block or after it.
            stop = (heard.sample - block.start + first * slot + length) % period
            if stop < _PROBE_SAMPLES / 8 and len(block.samples) > period:
                stop += period
            samples = block.samples[max(round(stop - length), 0) : round(stop)][:_PROBE_SAMPLES]
            if len(samples) >= _PROBE_SAMPLES / 8:
                self._shares[part] = _clipped_share(samples)
                self._next[part] = block.start + _PROBE_S * self._rate_hz

    def findings(self) -> dict[str, str]:
        """By key."""
        beacon, users = self._shares.get("beacon", 0), self._shares.get("users", 1)
        if beacon < _CLIPPED or users > beacon / 10:
            return {}
        return {
            "beacon_clipped": f"the beacon clips ({beacon:.0%} of its samples) and the users do "
            "not; lower the beacon's power or move its antenna away, and leave the receiver's gain"
        }


def _clipped_share(samples: NDArray[np.complex64]) -> float:
    """On the worst antenna."""
    sizes = np.nan_to_num(np.abs(np.array(samples.T, np.complex64, order="C").view(np.float32)))
    worst = max(count_clipped(size, size.max()) if size.any() else 0 for size in sizes)
    return worst / len(samples)
