"""The loop's steps without a beacon. Each takes a `Round` and leaves the next.

    estimate   joins the frame to the window, finds preambles, and reads their headers
    detect     gives the packets turns, which subtract their soft chirps
    decode     decodes the whole ones, cancels them, and ends the frame if nothing more would change

A frame starts from the state in which its channel's last frame ended.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from numpy.typing import NDArray

from comma_sdr.air.lora_profile import LoraProfile
from receiver.dsp.core.planar import Ints
from receiver.dsp.lora import reporting
from receiver.dsp.lora.acquisition.acquire import CREDIT, SINCE, new_books
from receiver.dsp.lora.acquisition.finder import find_packets, strongest_first, unsearched
from receiver.dsp.lora.acquisition.search import RUN
from receiver.dsp.lora.acquisition.starts import recount
from receiver.dsp.lora.decoding.confirm import confirm
from receiver.dsp.lora.decoding.header import review_lengths
from receiver.dsp.lora.decoding.packets import decode_messages, decode_packets, ready, reread
from receiver.dsp.lora.detection.updates import any_due, sweep
from receiver.dsp.lora.state.scene import DECODED, HEADLESS, TILE, Scene
from receiver.dsp.lora.state.tables import Tables, comma_format, tables
from receiver.dsp.lora.state.window import Window, repack, reweigh
from receiver.dsp.state import load, save
from receiver.dsp.work import FrameResult, Span, Work

_SWEEPS = (1, 2, 3)  # in the first rounds; the last number holds from then on
_TRACK_DIMENSIONS, _STALE_NOISE, _REFIT_RANGE = 8, 0.03, (1.4, 6.0)
_BEAMS = (64, 512, 2048)
_ADVANCE_MESSAGES = 0.25  # each frame's credit for wrong candidates, as in slotted access
# What the window keeps: slots of the longest chirp for the search, and of a packet in trouble.
_SEARCH_SLOTS, _TROUBLE_SLOTS, _NEIGHBOUR_SLOTS = RUN + 4, 128, 16
_LEAST_CHIPS, _TROUBLE_CHIPS, _MOST_CHIPS = 2048, 1 << 17, 1 << 18
_MOST_BYTES, _PREAMBLE_SLOTS = 64 << 20, 26
_RECOUNT_SLOTS = 2  # a start is settled while the window still has these before it
_TROUBLE = 0.02  # of a packet's chirps expected wrong


@dataclass(frozen=True)
class Round:
    """A channel between two steps."""

    window: Window
    books: NDArray[np.float64]  # of the search in this frame
    earned: float = _ADVANCE_MESSAGES  # COMMA messages of this frame, and the advance
    wrong: int = 0  # their candidates that failed the check bits
    report: reporting.Report | None = None  # once the frame is done
    lost: reporting.Report | None = None  # the packets that a missing frame cut short


def estimate(work: Work, profile: LoraProfile) -> None:
    """Find new packets. With none, and no turn due, the frame is done."""
    state, scene = _begin(work, profile) if work.round == 0 else _open(load(work, Round))
    searched, books = state.window.searched.copy(), state.books.copy()
    t = _tables(work, profile, scene)
    scene = find_packets(scene, t, searched, _factors(work, profile), books)
    reweigh(scene)
    state = replace(state, window=replace(state.window, searched=searched), books=books)
    if _span(work).last:  # a packet that the end cuts short cannot be a whole COMMA message
        p = scene.packets
        reread(scene, t, np.flatnonzero(p["comma"] & (p["seen"] < p["count"])))
        scene = repack(scene, np.arange(len(p)))
    _leave(work, profile, state, scene, not (any_due(scene, t) or ready(scene).any()))


def detect(work: Work, profile: LoraProfile) -> None:
    """Sweep over the packets, strongest first."""
    state, scene = _open(load(work, Round))
    t = _tables(work, profile, scene)
    sweeps = _SWEEPS[min(work.round, len(_SWEEPS) - 1)]
    for _ in range(sweeps):
        if sweep(scene, t, _strongest_first(scene)):
            reweigh(scene)
        counts = scene.packets["count"].copy()
        review_lengths(scene, t)
        if (scene.packets["count"] != counts).any():
            scene = repack(scene, np.arange(len(counts)))
            sweep(scene, t, np.flatnonzero(scene.packets["count"] != counts))
            reweigh(scene)
    _leave(work, profile, state, scene, False)


def decode(work: Work, profile: LoraProfile) -> None:
    """Decode and cancel what can be, refit what was, and settle whether to go round again."""
    state, scene = _open(load(work, Round))
    t = _tables(work, profile, scene)
    beam = _BEAMS[min(work.round, len(_BEAMS) - 1)]
    for sf in np.unique(scene.packets["sf"][scene.packets["comma"]]).tolist():
        settings = comma_format(profile, sf, t["rules"]["bandwidth_hz"])
        assert settings is not None
        earned = state.earned + (scene.packets["unreported"] & scene.packets["comma"]).sum()
        wrong = decode_messages(
            scene, t, settings, profile.payload_bytes, beam, earned, state.wrong
        )
        state = replace(state, wrong=state.wrong + wrong)
    scene = repack(scene, np.arange(len(scene.packets)))
    order = _strongest_first(scene)
    decode_packets(scene, t, order)
    reweigh(scene)
    if sweep(scene, t, order[scene.packets["state"][order] == DECODED]):
        reweigh(scene)
    work.round += 1
    rows = zip(state.window.searched, _factors(work, profile), strict=True)
    more = any_due(scene, t) or any(
        state.books[CREDIT, sf] > 0 and unsearched(scene, row, sf).any() for row, sf in rows
    )
    _leave(work, profile, state, scene, work.round >= work.settings.max_rounds or not more)


def result(work: Work, profile: LoraProfile) -> FrameResult:
    """The messages of a frame that is done, and the packets that it gave up."""
    state = load(work, Round)
    reports = [report for report in (state.lost, state.report) if report]
    return reporting.frame_result(reports, work.frame, profile, work.round, state.wrong)


@cache
def searched_factors(profile: LoraProfile, channel: int) -> tuple[int, ...]:
    """A channel's spreading factors, without those whose slope a narrower one inside it has.

    SF 7 at 125 kHz sweeps as fast as SF 11 at 500 kHz, and would pass for endless preambles there.
    """
    own, factors = profile.channels[channel], profile.spreading_factors
    taken = {
        other.bandwidth_hz**2 / 2**sf
        for other in profile.channels
        for sf in factors
        if other.bandwidth_hz < own.bandwidth_hz
        and abs((other.frequency_hz or 0) - (own.frequency_hz or 0)) < own.bandwidth_hz / 2
    }
    return tuple(sf for sf in factors if own.bandwidth_hz**2 / 2**sf not in taken)


def _factors(work: Work, profile: LoraProfile) -> tuple[int, ...]:
    return searched_factors(profile, _span(work).channel)


def _span(work: Work) -> Span:
    if work.frame.span is None:
        raise ValueError("a frame of slotted access does not fit the profile")
    return work.frame.span


def _tables(work: Work, profile: LoraProfile, scene: Scene) -> Tables:
    cancel, soft = work.settings.cancel, work.settings.detector == "amp"
    t = tables(profile, _span(work).channel, cancel, soft)
    # Each fit takes up the noise of its time in a few dimensions, and leaves that in the residual.
    antennas, _, chips = scene.residual.shape
    absorbed = len(scene.packets) * (antennas + _TRACK_DIMENSIONS) / (antennas * chips)
    t["refit_at"] = np.clip(1 + _STALE_NOISE / (absorbed + 1e-9), *_REFIT_RANGE)
    return t


def _strongest_first(scene: Scene) -> Ints:
    return strongest_first(scene.packets["power"], scene.packets["origin"])


def _open(state: Round) -> tuple[Round, Scene]:
    return state, state.window.open()[1]


def _begin(work: Work, profile: LoraProfile) -> tuple[Round, Scene]:
    span, samples, lost = _span(work), work.frame.samples, None
    window = load(work, Round).window if work.counts else None
    if window and window.first_chip + window.chips != span.first_chip:
        scene = window.open()[1]
        lost, window = reporting.report(window, scene, np.ones(len(scene.packets), bool)), None
    if not window or not window.chips:
        window = Window.empty(span.first_chip, len(samples), len(_factors(work, profile)))
    window, scene = window.open(samples)
    return Round(window, new_books(samples.shape[1] // 2), lost=lost), scene


def _leave(work: Work, profile: LoraProfile, state: Round, scene: Scene, done: bool) -> None:
    work.done, window, chips = done, state.window, scene.residual.shape[2]
    if not done:
        save(work, replace(state, window=window.holding(scene)))
        return
    p = scene.packets
    ends = p["origin"] + (p["count"].astype(np.int64) << p["sf"])
    cut = (
        chips
        if _span(work).last
        else _needed_from(scene, ends, state.books[SINCE], max(_factors(work, profile)))
    )
    leaving = (ends < cut) | _span(work).last
    due = p["unreported"] | (p["origin"] - (_RECOUNT_SLOTS << p["sf"]) < cut + TILE)
    t = _tables(work, profile, scene)
    recount(scene, t, np.flatnonzero(due & ~p["counted"]))
    confirm(scene, t, np.flatnonzero(p["unreported"] & ~p["comma"] & work.settings.cancel))
    report = reporting.report(window, scene, leaving)
    p["unreported"] = False
    searched = window.searched.copy()
    for row, wait in zip(searched, state.books[SINCE, list(_factors(work, profile))], strict=True):
        row[int(np.clip(wait, 0, chips)) // TILE :] = 0
    reweigh(scene)
    window = replace(window, searched=searched).holding(
        repack(scene, np.flatnonzero(~leaving)), cut
    )
    save(work, replace(state, window=window, report=report))


def _needed_from(scene: Scene, ends: NDArray, waits: NDArray, longest_sf: int) -> int:
    """The first chip that the next frame may still learn something from."""
    antennas, _, chips = scene.residual.shape
    p, longest = scene.packets, 1 << longest_sf
    first = min(chips - _SEARCH_SLOTS * longest, waits.min(), chips) - _LEAST_CHIPS
    q, unsure = 1 << p["sf"], (p["entropy"] > _TROUBLE * p["seen"]) | (p["seen"] == p["count"])
    horizon = chips - np.minimum(_TROUBLE_SLOTS * q, _TROUBLE_CHIPS)
    real = (p["state"] != HEADLESS) | (p["evidence"] > reporting.SURE_NATS)
    trouble = (p["state"] != DECODED) & unsure & real & (ends > (horizon + chips) / 2)
    first = np.maximum(p["origin"] - _NEIGHBOUR_SLOTS * q, horizon)[trouble].min(initial=first)
    most = max(min(_MOST_CHIPS, _MOST_BYTES // (16 * antennas)), _PREAMBLE_SLOTS * longest)
    return int(max(0, first, chips - most)) // TILE * TILE
