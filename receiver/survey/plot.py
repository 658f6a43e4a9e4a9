"""The picture of `comma inspect`: each antenna's spectrum, over a frame's bins or the packets."""

import warnings
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from comma_sdr.errors import RunError
from receiver.survey.scan import Survey

if TYPE_CHECKING:
    from receiver.survey.packets import PacketSurvey

_LEGEND_ANTENNAS = 10
_MAX_ROWS = 256
_MAX_PACKETS = 600
_SPECTRUM_RANGE_DB = 80
_BINS_RANGE_DB = 50


def draw(survey: "Survey | PacketSurvey", title: str, path: Path) -> None:
    """Write the PNG."""
    figure = Figure(figsize=(10, 8), layout="constrained")
    figure.suptitle(title.encode(errors="replace").decode(), parse_math=False)
    top, bottom = figure.subplots(2, 1, height_ratios=(2, 3))
    if isinstance(survey, Survey):
        centre_hz = survey.info.offset_hz + (survey.first.cfo_hz if survey.first else 0)
        _spectrum(top, survey, [(centre_hz, survey.profile.bandwidth_hz)])
        _bins(bottom, survey)
    else:
        _spectrum(top, survey, [(b.offset_hz, b.bandwidth_hz) for b in survey.bands.values()])
        _packets(bottom, survey)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing")  # of the file's name
        try:
            figure.savefig(path, dpi=110, format="png")
        except OSError as error:
            raise RunError(f"cannot write {path}: {error.strerror}") from None


def _spectrum(
    axes: Axes, survey: "Survey | PacketSurvey", bands_hz: list[tuple[float, float]]
) -> None:
    report, info = survey.levels.report(), survey.info
    spectra = np.array(report["spectrum_db"])
    khz = np.linspace(-0.5, 0.5, spectra.shape[1], endpoint=False) * info.rate_hz / 1e3
    for number, (centre_hz, width_hz) in enumerate(bands_hz):
        edges = (centre_hz - width_hz / 2) / 1e3, (centre_hz + width_hz / 2) / 1e3
        axes.axvspan(*edges, color="0.5", alpha=0.2, lw=0, label=None if number else "signal band")
    for number, (spectrum, dead) in enumerate(zip(spectra, report["dead"], strict=True)):
        label = f"antenna {number}" + " (dead)" * dead
        axes.plot(khz, spectrum, lw=0.8, label=label if len(spectra) <= _LEGEND_ANTENNAS else None)
    shown = spectra[~np.array(report["dead"])] if not all(report["dead"]) else spectra
    axes.set_ylim(max(shown.min(), shown.max() - _SPECTRUM_RANGE_DB) - 3, shown.max() + 3)
    axes.set_xlim(khz[0], khz[-1])
    axes.set(title="Spectrum", xlabel="kHz from the centre", ylabel="dBFS (a tone's level)")
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    axes.grid(alpha=0.3)


def _bins(axes: Axes, survey: Survey) -> None:
    profile, first, bins = survey.profile, survey.first, survey.bins
    where = f"the beacon at sample {max(0, round(first.sample))}" if first else "the first sample"
    axes.set(title=f"Dechirped bins from {where}" + " (no beacon found)" * (not first))
    axes.set(xlabel="slot", ylabel="bin")
    if bins is None or not bins.any():
        axes.text(0.5, 0.5, "no signal", ha="center", transform=axes.transAxes)
        return
    # The largest of each group of bins, so that no peak falls between the pixels.
    pooled = bins.reshape(len(bins), min(profile.q, _MAX_ROWS), -1).max(2).astype(np.float64)
    level_db = 10 * np.log10(np.maximum(pooled / pooled.max(), 10 ** (-_BINS_RANGE_DB / 10)))
    image = axes.imshow(
        level_db.T,
        origin="lower",
        aspect="auto",
        interpolation="nearest",
        extent=(0, len(bins), -0.5, profile.q - 0.5),
        vmin=min(np.quantile(level_db[pooled > 0], 0.05), -3),
    )
    # A margin keeps bin 0, where the beacon is, clear of the frame.
    axes.set_ylim(-0.03 * profile.q, 1.08 * profile.q)
    axes.set_yticks(np.arange(0, profile.q + 1, profile.q // 4))
    axes.figure.colorbar(image, ax=axes, label="dB from the peak", pad=-0.08)
    if first:
        users = profile.first_user_slot
        parts = {"beacon": (0, profile.beacon_slots), "users": (users, users + profile.user_slots)}
        for name, span in parts.items():
            axes.plot(span, [1.01 * profile.q] * 2, color="0.3")
            axes.text(sum(span) / 2, 1.02 * profile.q, name, ha="center", va="bottom")


def _packets(axes: Axes, survey: "PacketSurvey") -> None:
    """A line for each packet, from its start to its end, at its carrier."""
    packets, rate_hz = survey.packets[:_MAX_PACKETS], survey.info.rate_hz
    some = f"The first {len(packets)} packets" if len(packets) < len(survey.packets) else "Packets"
    axes.set(title=some, xlabel="seconds", ylabel="carrier, kHz from the centre")
    if not packets:
        axes.text(0.5, 0.5, "no packets", ha="center", transform=axes.transAxes)
        return
    kinds: dict[int, list[tuple[float, float, float]]] = {}
    for packet in packets:
        start_s = packet["sample"] / rate_hz
        khz = (survey.band(packet["channel"]).offset_hz + packet["cfo_hz"]) / 1e3
        kind = packet["spreading_factor"] if packet["decoded"] else 0
        kinds.setdefault(kind, []).append((khz, start_s, start_s + packet["airtime_s"]))
    for sf, lines in sorted(kinds.items(), key=lambda kind: kind[0] or 99):
        label = f"SF {sf}" if sf else "not decoded"
        colour, style = (f"C{(sf - 7) % 10}", "-") if sf else ("black", ":")
        y, starts_s, ends_s = np.transpose(lines)
        axes.hlines(y, starts_s, ends_s, colors=colour, linestyle=style, lw=2, label=label)
        axes.plot(starts_s, y, "|", color=colour)  # in a long recording a line has no length
    axes.legend(loc="upper left", bbox_to_anchor=(1, 1), fontsize="small", frameon=False)
    axes.grid(alpha=0.3)
