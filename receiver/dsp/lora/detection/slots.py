"""One slot of one packet: where it lies, which chirp it holds, and what it shows of the offsets."""

import numpy as np

from comma_sdr.jit import inline
from receiver.dsp.core.linking import leaf
from receiver.dsp.core.simd import LANES, store
from receiver.dsp.lora.detection.posterior import (
    LEAST_VARIANCE,
    add_fading_distances,
    clear_ratios,
    noise_variance,
    posterior,
    steady_ratios,
    sum_fading_ratios,
    write_costs,
)
from receiver.dsp.lora.replica import (
    beamform_and_resample,
    correlate,
    frequency_step,
    is_down,
    project,
    slot_time,
    span,
    spectrum,
)
from receiver.dsp.lora.state.packets import (
    Packet,
    downchirps,
    is_blurred,
    slot_chips,
    slot_start,
    upright,
)
from receiver.dsp.lora.state.scene import COLOUR, Scene
from receiver.dsp.lora.state.tables import ANY, FOURS, ROW, SYNC
from receiver.dsp.lora.tracking.gains import scaled, squared

_PHASE_FLOOR_RAD2 = 0.02  # of the variance that the detector assumes
# In Es/N0: how much a slot's bins can show, and how good the model of a slot is.
_MEASURABLE, _MOST_PRECISION = 90.0, 1000.0
_MAX_DELAY_STEP, _MAX_BIN_STEP = 0.4, 0.7  # chips and bins; the measurements are linear that far
_SPREAD_NEW, _SPREAD_SEEN = 0.06, 0.02  # the error of a moving channel, in a slot
_NOISY = 0.25  # of the best antenna's weight
# Of a fading packet: the least noise beside its mean power, the share of its `side_power` in the
# next bin, and what that bin gets of a tone for its offset's variance and at least.
_DEEPEST_FADE, _NEXT_BIN, _LEAK, _LEAST_LEAK = 1e-4, 0.4, 1.5, 0.002
_ECHO_SIDE = 0.02  # what echoes put in the next bin until they are subtracted
_SIDE_SLOTS = 12  # that `side_power` is a mean of


@leaf
def lay_out(scene: Scene, p: Packet, i: int, has_next: bool) -> None:
    """Set a slot's span and frequency step, from its delay and the chirp before it."""
    s = scene.slots[p.slot0 + i]
    s.begin = s.start = slot_start(p, s, i) - p.fit.pole
    s.stretch = 1 + np.float64(p.fit.clock)
    s.end = s.begin + slot_chips(p, i) * s.stretch
    if has_next:  # no sample may belong to both slots, or to neither
        s.end = min(slot_start(p, scene.slots[p.slot0 + i + 1], i + 1) - p.fit.pole, s.end + 2)
    s.step = frequency_step(p, i, s.chirp, scene.slots[p.slot0 + max(i - 1, 0)].chirp)


@leaf
def timing_error(plain: complex, timing: complex) -> float:
    """The δ in chips of r ≈ x·exp(−j2π·f·δ), from `project`. A chirp's f has the variance 1/12."""
    late = -6 / np.pi * (timing * plain.conjugate()).imag / max(plain.real**2 + plain.imag**2, 0.25)
    return min(max(late, -_MAX_DELAY_STEP), _MAX_DELAY_STEP)


@leaf
def _measure_steady(scene: Scene, p: Packet, i: int, precision: float) -> None:
    s = scene.slots[p.slot0 + i]
    plain, timing, energy = project(scene, p, i)
    if not 0 < precision < _MEASURABLE:
        precision = min(max(precision, energy / COLOUR), _MOST_PRECISION)
    s.precision = precision * s.weight**2
    if s.known:
        s.evidence = energy / COLOUR * (2 * plain.real - 1)
    size = plain.real**2 + plain.imag**2
    if i == downchirps(p) + 2 or size == 0:  # a quarter's delay does rotate its phase
        s.precision = s.delay_precision = 0
        return
    s.measured_delay = s.delay + timing_error(plain, timing)
    s.measured_phase = s.phase + np.angle(plain) / (2 * np.pi)
    s.precision = s.delay_precision = s.precision * min(size, 1.0)


@inline
def _along_itself(scene: Scene, p: Packet, i: int) -> tuple[float, float, float]:
    """Σ w·|c|², Σ w·Im(t·conj(c)) and Σ w·|t|², of a slot's plain and timing correlations."""
    plain = cross = timing = 0.0
    for m in range(len(scene.residual)):
        c, t, w = scene.correlations[i, m], scene.timing_correlations[i, m], scene.weight_sums[i, m]
        plain, timing = plain + w * squared(c), timing + w * squared(t)
        cross += w * upright(p, t * c.conjugate()).imag
    return plain, cross, timing


@leaf
def _measure_fading(scene: Scene, p: Packet, i: int) -> None:
    """With no phase, offsets show only within the slot: as a slope over time, and over frequency.

    With ρ the correlation of a chirp's time and frequency, these are ν − ρ·δ and ρ·ν − δ.
    """
    s, q, antennas = scene.slots[p.slot0 + i], 1 << p.sf, len(scene.residual)
    (plain, over_frequency, _), (first, count) = _along_itself(scene, p, i), span(p, s)
    s.precision = s.delay_precision = weight = 0.0
    if s.known:
        s.evidence = 0
    if i == downchirps(p) + 2 or not plain > 0:
        return
    for half in range(2):  # correlate again, with each sample's time in place of its frequency
        for n in range(0, count, LANES):
            store(scene.scratch.wave, (4 + half) * ROW + n, slot_time(p, s, first + n + half / 2))
    correlate(scene, p, i, 1.0)
    _, over_time, sloping = _along_itself(scene, p, i)
    for m in range(antennas):
        weight += scene.weight_sums[i, m] / antennas
    # A wrong offset does not tilt the amplitude. Fading does, as much as it tilts the phase.
    scatter = 12 * (sloping - over_time**2 / plain) / (antennas - 0.5)
    side = max(p.fit.side_power, 0.0)
    p.fit.side_power += (
        s.weight * ((scatter - 1) / weight - p.fit.side_power) / min(i + 1, _SIDE_SLOTS)
    )
    precision = min(plain / (COLOUR + side * weight), _MOST_PRECISION) * s.weight**2
    late, higher = -6 / np.pi * over_frequency / plain, 6 / np.pi * over_time / plain
    higher, rho = (
        min(max(higher, -_MAX_BIN_STEP), _MAX_BIN_STEP),
        1 - 6 * s.chirp * (q - s.chirp) / q**2,
    )
    if is_down(p, i):
        late, s.delay_precision = higher / 2, 2 * precision
    else:
        late = min(max((late + rho * higher) / (1.001 - rho**2), -_MAX_DELAY_STEP), _MAX_DELAY_STEP)
        s.measured_phase = s.cfo - s.delay + higher - (1 - rho) * late
        s.precision, s.delay_precision = precision * (1 + rho) / 2, precision * (1 - rho**2)
    s.measured_delay = s.delay + late
    if s.known:
        esn0 = p.fit.power * weight / COLOUR
        s.evidence = plain / COLOUR * esn0 / (1 + esn0) - antennas * np.log1p(esn0)


@leaf
def measure(scene: Scene, p: Packet, i: int, precision: float) -> None:
    """Note a correlated slot's carrier and delay. A `precision` of 0 leaves that to the weights.

    An antenna that a foreign signal drowns keeps its gain, as far as Wiener's filter would.
    """
    if p.fit.doppler:
        _measure_fading(scene, p, i)
    else:
        _measure_steady(scene, p, i, precision)
    best = 0.0
    for m in range(len(scene.residual)):
        best = max(best, scene.weight_sums[i, m])
    for m in range(len(scene.residual)):
        if 0 < scene.weight_sums[i, m] < _NOISY * best:
            gain = scene.gains[p.slot0 + i, m]
            excess, power = COLOUR * (1 / scene.weight_sums[i, m] - 1 / best), squared(gain)
            power = max(power, p.fit.power, 1 / best)
            scene.correlations[i, m] = gain + scaled(
                scene.correlations[i, m] - gain, power / (power + excess)
            )


@inline
def _prior(p: Packet, i: int) -> int:
    blurred = is_blurred(p)  # then low-data-rate mode cannot be told, but is needed
    if i < p.header.data:
        return FOURS if blurred else SYNC + i - p.header.upchirps
    first_block = i < p.header.data + 8 and p.header.data == downchirps(p) + 3
    fours = first_block or (p.header.low_rate and (p.header.comma or blurred))
    return FOURS + p.header.software if fours else ANY


@leaf
def fading_ratios(scene: Scene, p: Packet, i: int, spread: float, down: bool) -> bool:
    """The ratios of a slot whose gains are known to within `spread`. False if it has no samples."""
    q, gains, size = 1 << p.sf, scene.gains[p.slot0 + i], np.sqrt(p.fit.power)
    leak = _LEAST_LEAK + _LEAK * min(scene.slots[p.slot0 + i].phase_variance, 0.1)
    side = _NEXT_BIN * max(p.fit.side_power, 0.0) / p.fit.power
    side += _ECHO_SIDE * (p.echoes.taps > 0 and i >= p.echoes.slots)
    clear_ratios(scene, q)
    wider = dimensions = 0.0
    for m in range(len(gains)):
        gain, gains[m] = gains[m], size
        if beamform_and_resample(scene, p, i, (m, m + 1)):
            spectrum(scene, q, down)
            mean, noise = (
                upright(p, scaled(gain, 1 / size)),
                noise_variance(scene, q, _DEEPEST_FADE),
            )
            beside = side + leak * (squared(mean) + spread)
            add_fading_distances(scene, q, noise, mean, spread, beside)
            wider += np.log1p(spread / noise) + 2 * np.log1p(beside / noise)
            dimensions += spread / (spread + noise) + 2 * beside / (beside + noise)
        gains[m] = gain
    sum_fading_ratios(scene, q, wider, dimensions)
    return dimensions > 0


@leaf
def detect(scene: Scene, p: Packet, i: int, spread: float) -> float:
    """One unknown slot's posterior. Returns its Es/N0 after combining.

    `spread` is the variance of a fading packet's gains.
    """
    s, q, variance = scene.slots[p.slot0 + i], 1 << p.sf, 1e6
    if p.fit.doppler:
        fading_ratios(scene, p, i, spread, False)
    elif beamform_and_resample(scene, p, i, (0, len(scene.residual))):
        spectrum(scene, q, False)
        variance = noise_variance(scene, q, LEAST_VARIANCE)
        kappa = 1 / (4 * np.pi**2 * s.phase_variance + _PHASE_FLOOR_RAD2)
        spread = 0.0 if p.fit.forgetting == 1 else _SPREAD_NEW if i >= p.observed else _SPREAD_SEEN
        steady_ratios(scene, q, variance, spread, kappa)
    else:
        clear_ratios(scene, q)
    posterior(scene, q, _prior(p, i), s)
    if i >= p.header.data:
        costs = scene.costs[p.cost0 + (i - p.header.data) * q :]
        write_costs(scene, q, s.evidence, p.header.software, costs)
    return 1 / variance
