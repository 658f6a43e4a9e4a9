"""What the slotted detector hands the decoder."""

from dataclasses import dataclass

import numpy as np
from numpy.typing import NDArray

from comma_sdr.jit import kernel
from receiver.dsp.core.beam import LOG_FLOOR
from receiver.dsp.core.planar import Floats

_COST_STEP = 1 / 16  # nats: the finest power of two at which a byte reaches LOG_FLOOR


@dataclass(frozen=True)
class Posteriors:
    """Each found user's symbols. A byte each is exact enough, and nothing larger travels."""

    cost: NDArray[np.uint8]  # (users, data slots, symbols): minus the log-posterior, in steps

    @classmethod
    def of(cls, log_posterior: Floats) -> "Posteriors":
        """Rounded to steps."""
        return cls(_costs(log_posterior.reshape(-1)).reshape(log_posterior.shape))

    def log(self) -> Floats:
        """The log-posteriors."""
        return _logs(self.cost.reshape(-1)).reshape(self.cost.shape)


@kernel
def _costs(logs: Floats) -> NDArray[np.uint8]:
    costs, scale = np.empty(len(logs), np.uint8), np.float32(-1 / _COST_STEP)
    for n in range(len(logs)):
        value = logs[n] if logs[n] > np.float32(LOG_FLOOR) else np.float32(LOG_FLOOR)
        costs[n] = np.int32((value if value < 0 else np.float32(0)) * scale + np.float32(0.5))
    return costs


@kernel
def _logs(costs: NDArray[np.uint8]) -> Floats:
    logs = np.empty(len(costs), np.float32)
    for n in range(len(costs)):
        logs[n] = np.float32(costs[n]) * np.float32(-_COST_STEP)
    return logs
