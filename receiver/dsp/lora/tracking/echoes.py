"""A packet's other paths: taps half a chip apart, for each antenna and slot.

    r_m(t) −= Σ_lags g[slot, m, lag]·x(t − lag/2)

They stay subtracted while the main path is updated, as another packet would. A fit correlates what
is left with each lag, so its own errors shrink with every pass. Neighbouring lags are far from
orthogonal, so taps are compared and averaged after whitening by the Cholesky factor of their
correlations. A packet gets only the lags that hold a share of the noise: a weak one gets none.
"""

from typing import Any

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import leaf
from receiver.dsp.core.simd import (
    LANES,
    at_least,
    cis,
    counting,
    lane_sum,
    load,
    phasor,
    repeat,
    row_sums,
    running_sum,
    splat,
    store,
    times,
    times_conj,
)
from receiver.dsp.lora.replica import span, synthesise
from receiver.dsp.lora.state.packets import (
    Packet,
    Slot,
    downchirps,
    is_train,
    polarity,
    slot_offset,
)
from receiver.dsp.lora.state.scene import CHANGED, TILE, Scene, inverse_noise, weigh
from receiver.dsp.lora.state.tables import (
    ECHO_ROW,
    FIRST_LAG,
    FROM_WHITE,
    LAGS,
    ROW,
    TO_WHITE,
    WHITEN,
)
from receiver.dsp.lora.tracking.gains import CLEARLY_BETTER, FORGETTING

_REACH = 4  # chips that an echo lies outside its slot
_SURE = 0.7  # the posterior of a chirp whose echoes are subtracted
_WORTH_A_TAP = 0.012  # of the noise: three deviations of what the probe sees of nothing
_WORTH_PROBING = 0.08  # of the noise, in the main path: hills return a fifth of it
_CLEARER = 2.5  # a fall in noise power that may have laid echoes bare
_PASSES, _GAINING = 3, 1.6  # each takes up to 20 dB more; the fall in noise that earns another
_PROBED, _OVERLAP = 4, 4  # slots; old ones that are fitted with new ones
FASTEST_ECHOES = 0.2  # cycles of Doppler in a slot, beyond which taps do not hold for one
_TAPS = 2 * LAGS * LANES  # where the scratch `lags` holds a vector of taps, and then another


@leaf
def _prepare(scene: Scene, p: Packet, s: Slot, i: int, size: float) -> tuple[int, int, int]:
    """Put a chirp between zeros. Returns the chips that its echoes touch, and their place there."""
    (first, count), padded = span(p, s), scene.scratch.padded
    low = int(np.floor(p.fit.origin + s.begin)) - _REACH
    chips = (int(p.fit.origin + s.end) + _REACH - low) // LANES * LANES + LANES
    if low < 0 or low + chips > scene.chips:
        return 0, 0, 0
    synthesise(scene, p, s, i, s.chirp, size, False)
    for part in range(4):
        for n in range(-LANES, count + 2 * LANES, LANES):
            value = load(scene.scratch.wave, part * ROW + n) if 0 <= n < count else splat(0.0)
            store(padded, part * ECHO_ROW + LANES + n, value)
    return low, chips, LANES + low - first


@inline
def _at(x: Any, index: int, row: int) -> tuple[Any, Any]:
    return load(x, index), load(x, index + row)


@inline
def _seen(scene: Scene, i: int, m: int) -> int:
    return (i * len(scene.residual) + m) * 2 * LAGS


@inline
def _put(x: Any, at: int, value: tuple[Any, Any]) -> None:
    store(x, at, value[0])
    store(x, at + LAGS, value[1])


@inline
def _lagged(lag: int) -> tuple[int, int]:
    """Where the padded chirp has what comes this much before a whole chip, and a half one."""
    odd = 2 * ECHO_ROW * (lag & 1)
    return odd - (lag + 1 >> 1), 2 * ECHO_ROW - odd - (lag >> 1)


@leaf
def add_echoes(scene: Scene, p: Packet, i: int, sign: float) -> None:
    """Add a slot's echoes to the residual, or with a `sign` of −1 subtract them."""
    s, residual, padded = scene.echo_slots[p.slot0 + i], scene.residual, scene.scratch.padded
    if not s.weight:
        return
    (first, chips, own), row = _prepare(scene, p, s, i, sign), residual.shape[2]
    for tile in range(first // TILE, (first + chips - 1) // TILE + 1):
        scene.stale[tile] = CHANGED
    for m in range(len(residual)):
        taps = ((p.slot0 + i) * len(residual) + m) * 2 * LAGS - FIRST_LAG
        for n in range(0, chips, LANES):
            at = 4 * m * row + first + n
            (a, b), (c, d) = _at(residual, at, row), _at(residual, at + 2 * row, row)
            for lag in range(p.echoes.first, p.echoes.first + p.echoes.taps):
                g_re, g_im = (
                    repeat(scene.echoes, taps + lag),
                    repeat(scene.echoes, taps + LAGS + lag),
                )
                whole, half = _lagged(lag)
                re, im = _at(padded, own + n + whole, ECHO_ROW)
                a, b = a + re * g_re - im * g_im, b + re * g_im + im * g_re
                re, im = _at(padded, own + n + half, ECHO_ROW)
                c, d = c + re * g_re - im * g_im, d + re * g_im + im * g_re
            store(residual, at, a)
            store(residual, at + row, b)
            store(residual, at + 2 * row, c)
            store(residual, at + 3 * row, d)


@inline
def _carrier_by_lag(p: Packet) -> tuple[Any, Any]:
    """What the carrier's offset rotates each tap by."""
    return cis(counting(FIRST_LAG) * (polarity(p) * p.fit.cfo / (2 << p.sf)))


@leaf
def _correlate(scene: Scene, p: Packet, i: int, lowest: int, taps: int) -> None:
    """The residual against some lags of slot i, into `seen_echoes` and the `weight_sums`."""
    s, residual, padded = scene.slots[p.slot0 + i], scene.residual, scene.scratch.padded
    first, chips, own = _prepare(scene, p, s, i, 1 / (2 << p.sf))
    row, sums = residual.shape[2], scene.scratch.lags
    for n in range(2 * LAGS):
        store(sums, n * LANES, splat(0.0))
    for m in range(len(residual)):
        for lag in range(lowest, lowest + taps):
            a = b = c = d = splat(0.0)
            whole, half = _lagged(lag)
            for n in range(0, chips, LANES):
                at = 4 * m * row + first + n
                (r_re, r_im), (re, im) = (
                    _at(residual, at, row),
                    _at(padded, own + n + whole, ECHO_ROW),
                )
                a, b = a + r_re * re + r_im * im, b + r_im * re - r_re * im
                r_re, r_im = _at(residual, at + 2 * row, row)
                re, im = _at(padded, own + n + half, ECHO_ROW)
                c, d = c + r_re * re + r_im * im, d + r_im * re - r_re * im
            store(sums, (lag - FIRST_LAG) * LANES, a + c)
            store(sums, (LAGS + lag - FIRST_LAG) * LANES, b + d)
        turn_re, turn_im = _carrier_by_lag(p)
        re, im = row_sums(sums, 0, LANES), row_sums(sums, LAGS * LANES, LANES)
        _put(scene.seen_echoes, _seen(scene, i, m), times_conj(re, im, turn_re, turn_im))
        noise, tiles = 0.0, range(first // TILE, (first + chips - 1) // TILE + 1)
        for tile in tiles:
            noise += 1 / max(scene.weights[m, tile], 1e-20)
        sure = s.weight > _SURE and i != downchirps(p) + 2  # a quarter does not sweep the band
        scene.weight_sums[i, m] = len(tiles) / noise if sure and chips else 0


@leaf
def _transform(scene: Scene, p: Packet, matrix: int, lowest: int, taps: int) -> None:
    """The scratch vector of taps, in place. Whitened ones start at lane 0, others at their lag."""
    x, lane = scene.scratch.lags, lowest - FIRST_LAG
    source, shift = (_TAPS, lane) if matrix == FROM_WHITE else (_TAPS + lane, 0)
    re = im = splat(0.0)
    for k in range(taps):
        at = ((p.sf * 3 + matrix) * LAGS + k) * 2 * LAGS + LAGS - shift
        column = load(scene.tables.echo_bases, at)
        re, im = re + column * repeat(x, source + k), im + column * repeat(x, source + LAGS + k)
    inside = at_least(shift + taps - 1.0, counting(0.0))
    _put(x, _TAPS, (re * inside, im * inside))


@inline
def _through(
    scene: Scene, p: Packet, value: tuple[Any, Any], matrix: int, lowest: int, taps: int
) -> tuple[Any, Any]:
    _put(scene.scratch.lags, _TAPS, value)
    _transform(scene, p, matrix, lowest, taps)
    return _at(scene.scratch.lags, _TAPS, LAGS)


@leaf
def _probe(scene: Scene, p: Packet, first: int) -> None:
    """Widen the lags to those that pay. Two pairs of slots must agree, as noise does not."""
    for i in range(first, first + _PROBED):
        _correlate(scene, p, i, FIRST_LAG, LAGS)
    lowest, stop = p.echoes.first, p.echoes.first + max(p.echoes.taps, 1)
    best, seen, gains = -np.inf, scene.seen_echoes, scene.scratch.lags
    for start in range(lowest, FIRST_LAG - 1, -1):
        taps, energy = FIRST_LAG + LAGS - start, splat(0.0)
        for m in range(len(scene.residual)):
            pairs = (splat(0.0), splat(0.0)), (splat(0.0), splat(0.0))
            for i in first, first + 2:
                (a, b), (c, d) = (
                    _at(seen, _seen(scene, i, m), LAGS),
                    _at(seen, _seen(scene, i + 1, m), LAGS),
                )
                pairs = pairs[1], _through(scene, p, (a + c, b + d), WHITEN, start, taps)
            weight = min(scene.weight_sums[first, m], scene.weight_sums[first + 3, m])
            agreed = pairs[0][0] * pairs[1][0] + pairs[0][1] * pairs[1][1]
            energy += agreed * (weight / (4 * len(scene.residual)))
        store(gains, 0, running_sum(energy - _WORTH_A_TAP))
        for lane in range(stop - 1 - start, taps):
            if gains[0, lane] > best:
                best, p.echoes.first, p.echoes.taps = gains[0, lane], start, (lane + 1) * (lane > 0)


@leaf
def _average(scene: Scene, m: int, first: int, stop: int, forgetting: float, keep: bool) -> float:
    """As `gains` does, for one antenna's whitened taps. With `keep` the means replace them."""
    seen, sums = scene.seen_echoes, scene.scratch.echo_sums
    re = im = weights = misfit = splat(0.0)
    for i in range(first, stop):
        _put(sums, 3 * LAGS * i, (re, im))
        store(sums, 3 * LAGS * i + 2 * LAGS, weights)
        (a, b), weight = _at(seen, _seen(scene, i, m), LAGS), scene.weight_sums[i, m]
        re, im = (re + a * weight) * forgetting, (im + b * weight) * forgetting
        weights = (weights + weight) * forgetting
    re = im = weights = splat(0.0)
    for i in range(stop - 1, first - 1, -1):
        (a, b), weight = _at(seen, _seen(scene, i, m), LAGS), scene.weight_sums[i, m]
        c, d = _at(sums, 3 * LAGS * i, LAGS)
        c, d, others = c + re, d + im, load(sums, 3 * LAGS * i + 2 * LAGS) + weights + 1e-20
        if keep:
            others += weight
            _put(seen, _seen(scene, i, m), ((c + a * weight) / others, (d + b * weight) / others))
        else:
            c, d = a - c / others, b - d / others
            misfit += (c * c + d * d) * weight
        re, im = (re + a * weight) * forgetting, (im + b * weight) * forgetting
        weights = (weights + weight) * forgetting
    return np.float64(lane_sum(misfit))


@leaf
def _replace(scene: Scene, p: Packet, i: int, source: int) -> None:
    """Subtract a slot's echoes as it now stands: with the taps of a slot, or with those seen."""
    if i < p.echoes.slots:
        add_echoes(scene, p, i, 1.0)
    for m in range(len(scene.residual)):
        if source < 0:
            value = _at(scene.seen_echoes, _seen(scene, i, m), LAGS)
            re, im = _through(scene, p, value, FROM_WHITE, p.echoes.first, p.echoes.taps)
            turn_re, turn_im = _carrier_by_lag(p)
            value = times(re, im, turn_re, turn_im)
        else:
            value = _at(scene.echoes, _seen(scene, p.slot0 + source, m), LAGS)
        _put(scene.echoes, _seen(scene, p.slot0 + i, m), value)
    scene.echo_slots[p.slot0 + i] = scene.slots[p.slot0 + i]
    scene.echo_slots[p.slot0 + i].weight = scene.slots[p.slot0 + i].weight > _SURE
    add_echoes(scene, p, i, -1.0)


@leaf
def _fit(scene: Scene, p: Packet, first: int) -> None:
    lowest, taps, antennas = p.echoes.first, p.echoes.taps, len(scene.residual)
    for i in range(first, p.observed):
        _correlate(scene, p, i, lowest, taps)
        old = scene.echo_slots[p.slot0 + i]
        held = phasor((old.phase - scene.slots[p.slot0 + i].phase) * polarity(p)) * old.weight
        turn_re, turn_im = _carrier_by_lag(p)
        turn_re, turn_im = times_conj(splat(held.real), splat(held.imag), turn_re, turn_im)
        for m in range(antennas):
            re, im = _at(scene.echoes, _seen(scene, p.slot0 + i, m), LAGS)
            re, im = _through(scene, p, times(re, im, turn_re, turn_im), TO_WHITE, lowest, taps)
            left = _at(scene.seen_echoes, _seen(scene, i, m), LAGS)
            a, b = _through(scene, p, left, WHITEN, lowest, taps)
            _put(scene.seen_echoes, _seen(scene, i, m), (re + a, im + b))
    least, chosen = np.inf, 1.0
    for forgetting in FORGETTING:
        misfit = 0.0
        for m in range(antennas):
            misfit += _average(scene, m, first, p.observed, forgetting, False)
        if not misfit < CLEARLY_BETTER * least:
            break
        least, chosen = misfit, forgetting
    for m in range(antennas):
        _average(scene, m, first, p.observed, chosen, True)
    for i in range(first, p.observed):
        _replace(scene, p, i, -1)


@leaf
def expect_echo(p: Packet, late_chips: float) -> None:
    """Widen the lags to a path that the search has found, and have them fitted again."""
    lag, stop = int(np.rint(2 * late_chips)), p.echoes.first + max(p.echoes.taps, 1)
    p.echoes.first = max(min(p.echoes.first, lag + (lag < 0), 0), FIRST_LAG)
    p.echoes.taps = max(min(max(stop, lag + (lag <= 0)), FIRST_LAG + LAGS) - p.echoes.first, 2)
    p.echoes.inverse_noise = 0


@leaf
def remove_echoes(scene: Scene, p: Packet, first: int) -> None:
    """Add back those of the slots from `first` on."""
    for i in range(first, p.echoes.slots):
        add_echoes(scene, p, i, 1.0)
    p.echoes.slots = min(p.echoes.slots, first)


@leaf
def follow_echoes(scene: Scene, p: Packet, first: int) -> None:
    """Bring them up to date with the chirps, the noise and the slots from `first` on."""
    start, stop = p.fit.origin + slot_offset(p, first), p.fit.origin + slot_offset(p, p.observed)
    for done in range(_PASSES * (scene.rules.cancel and p.fit.doppler < FASTEST_ECHOES)):
        weight, fitted, sure = inverse_noise(scene, start, stop), p.echoes.slots, 0
        cleared = weight > (_GAINING if done else _CLEARER) * p.echoes.inverse_noise
        if cleared and weight * p.fit.power > _WORTH_PROBING:
            for i in range(p.observed - 1, max(first, p.header.data * (not is_train(p))) - 1, -1):
                sure = sure + 1 if scene.slots[p.slot0 + i].weight > _SURE else 0
                if sure == _PROBED:
                    _probe(scene, p, i)
                    break
        if cleared and (sure == _PROBED or p.echoes.taps):
            p.echoes.inverse_noise = weight
        if not p.echoes.taps:
            return
        for i in range(min(first, fitted), p.observed):
            s, old = scene.slots[p.slot0 + i], scene.echo_slots[p.slot0 + i]
            if i >= fitted and (i < first or not fitted):
                old.weight = 0
                for m in range(len(scene.residual)):
                    _put(scene.echoes, _seen(scene, p.slot0 + i, m), (splat(0.0), splat(0.0)))
            elif i >= fitted or s.chirp * (s.weight > _SURE) != old.chirp * old.weight:
                _replace(scene, p, i, i - (i >= fitted))
        p.echoes.slots = p.observed
        if not (cleared or fitted < p.observed):
            return
        _fit(scene, p, first if cleared else max(first, fitted - _OVERLAP))
        weigh(scene, int(start), int(stop))
