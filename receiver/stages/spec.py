"""What a stage process is told when it starts."""

import json
from dataclasses import asdict, dataclass, field

from comma_sdr.air.profiles import AnyProfile, profile_of
from comma_sdr.wire.security import Security
from receiver.options import Feed

STATE_LAYOUT = 5  # of what the steps hand each other; stages must agree on it
# The senders of the shared memory. Each further engine has the next number.
CAPTURE_SENDER, FRONTEND_SENDER, FIRST_ENGINE_SENDER = range(3)


@dataclass(frozen=True)
class StageSpec:
    """One stage: what it is, and where the others are."""

    stage: str
    profile: AnyProfile
    hub: str  # the supervisor's endpoint
    samples: str | None = None  # where the frontend listens and capture connects
    security: Security = field(default_factory=Security)
    feed: Feed | None = None
    record: str | None = None
    token: str | None = None  # by which a supervisor knows a process that it started
    arena: int | None = None  # the inherited descriptor of the memory that local stages share
    sender: int | None = None  # its number there, if it sends to a local stage; capture's is 0

    def to_json(self) -> str:
        """One line, for a child's lifeline."""
        return json.dumps(asdict(self) | {"profile": self.profile.to_dict()})

    @classmethod
    def from_json(cls, line: str) -> "StageSpec":
        """The reverse of `to_json`."""
        values = json.loads(line)
        values["profile"] = profile_of(values["profile"])
        values["security"] = Security(**values["security"])
        values["feed"] = values["feed"] and Feed(**values["feed"])
        return cls(**values)
