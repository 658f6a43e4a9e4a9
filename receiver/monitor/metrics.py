"""A monitor's figures as Prometheus metrics. docs/use/gateway.md lists them."""

from collections.abc import Iterator, Mapping

from prometheus_client.core import CounterMetricFamily, GaugeMetricFamily, Metric
from prometheus_client.registry import Collector

from comma_sdr import __version__
from receiver.dsp.work import REASONS
from receiver.monitor.alerts import alerts, is_healthy
from receiver.monitor.monitor import Monitor
from receiver.supervisor.ledger import BEACON_COUNTERS, LOSS_COUNTERS


def _gauge(name: str, meaning: str, value: float | None) -> Metric:
    return GaugeMetricFamily(f"comma_{name}", meaning, value=value)


def _labelled(
    name: str, meaning: str, label: str, values: Mapping[str, float], counter: bool = False
) -> Metric:
    kind = CounterMetricFamily if counter else GaugeMetricFamily
    family = kind(f"comma_{name}", meaning, labels=[label])
    for key, value in values.items():
        family.add_metric([key], value)
    return family


class Metrics(Collector):
    """Reads the monitor when it is scraped, so that it costs nothing in between."""

    def __init__(self, monitor: Monitor) -> None:
        self._monitor = monitor

    def collect(self) -> Iterator[Metric]:
        """Every metric. One that is not known yet has no sample."""
        monitor = self._monitor
        about = GaugeMetricFamily("comma_info", "What is running", labels=["version", "profile"])
        about.add_metric([__version__, monitor.profile.name], 1)
        yield about
        yield CounterMetricFamily("comma_frames", "Frames processed", monitor.frames)
        yield CounterMetricFamily("comma_users_found", "Users found", monitor.users_found)
        yield CounterMetricFamily("comma_messages", "Messages decoded", monitor.messages)
        yield CounterMetricFamily("comma_signal_seconds", "Signal read", monitor.signal_s)
        yield from self._faults()
        if not monitor.unslotted:
            yield from self._beacon()
        yield from self._pipeline()
        yield from self._antennas()
        for output in monitor.outputs:
            for name, count in output.totals.items():
                yield CounterMetricFamily(
                    f"comma_{output.key}_{name}", f"Of --{output.name}", count
                )

    def _faults(self) -> Iterator[Metric]:
        monitor = self._monitor
        recent, now = monitor.recent, alerts(monitor)
        yield CounterMetricFamily(
            "comma_packets_undecoded", "Found, not decoded", monitor.undecoded
        )
        reasons = dict.fromkeys(REASONS, 0) | monitor.reasons
        yield _labelled("packets_lost", "Found, not decoded", "reason", reasons, counter=True)
        levels = {signal.kind: signal.level_db for signal in monitor.foreign}
        yield _labelled("foreign_signal_db", "Its level over the noise", "kind", levels)
        share = recent.decoded / recent.found if recent.found else None
        yield _gauge("decoded_ratio", "Share of the recent packets found that were decoded", share)
        yield _gauge("healthy", "1 while /health answers 200", int(is_healthy(monitor, now)))
        zeros = dict.fromkeys(LOSS_COUNTERS + (() if monitor.unslotted else BEACON_COUNTERS), 0)
        yield _labelled("losses", "Losses and faults", "kind", zeros | monitor.losses, counter=True)
        yield _labelled("alert", "Alerts now", "code", {alert.code: 1 for alert in now})

    def _beacon(self) -> Iterator[Metric]:
        frontend = self._monitor.status.frontend
        yield _gauge("beacon_locked", "1 while locked", int(self._monitor.state == "locked"))
        yield _gauge("beacon_snr_db", "The beacon's SNR", frontend.get("beacon_snr_db"))
        yield _gauge("beacon_cfo_hertz", "The beacon's frequency offset", frontend.get("cfo_hz"))
        yield _gauge("clock_error_ppm", "Sample clock against the beacon", frontend.get("ppm"))

    def _pipeline(self) -> Iterator[Metric]:
        status = self._monitor.status
        yield _gauge("realtime_factor", "Seconds of signal a second", status.realtime_factor)
        yield _gauge("latency_seconds", "From a frame's end to its messages", status.latency_s)
        yield _labelled("stage_load_cores", "CPU in use", "stage", status.stage_load)

    def _antennas(self) -> Iterator[Metric]:
        antennas = self._monitor.antennas
        columns: dict[tuple[str, str], list[float]] = {
            ("level_dbfs", "Mean power"): [antenna.level_dbfs for antenna in antennas],
            ("clipped_ratio", "Share of samples clipped"): [a.clipped for a in antennas],
            ("ok", "1 unless it has a fault"): [int(not a.fault) for a in antennas],
        }
        for (name, meaning), values in columns.items():
            by_number = {str(number): value for number, value in enumerate(values)}
            yield _labelled(f"antenna_{name}", meaning, "antenna", by_number)
