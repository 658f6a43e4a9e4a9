"""Who is connected to the supervisor, and who may join."""

from collections.abc import Iterator
from dataclasses import dataclass

import zmq

from comma_sdr import __version__
from comma_sdr.air.profiles import AnyProfile
from comma_sdr.wire import codec
from comma_sdr.wire.codec import Packet
from receiver.options import WORKERS, stages_of
from receiver.stages.items import printable
from receiver.stages.spec import STATE_LAYOUT

MAX_MEMBERS = 1024


@dataclass
class Member:
    """One stage process, on any host."""

    peer: bytes  # ZeroMQ's name for this connection; a reconnection gets a new one
    stage: str
    name: str  # host:pid
    token: str | None  # set if the supervisor started it
    ready: bool = False
    ready_at: int = 0  # the stream index that had been reached then
    opens_radio: bool = False  # so its start-up is a driver's call, which may never return
    silent_s: float = 0.0  # since any sign of life
    busy_s: float = 0.0  # since it was last between two steps
    stuck: bool = False  # it was dropped for one of those two
    stopped: bool = False  # it has been told to stop reading
    told: bool = False  # a frontend, whether any packet decodes; an engine, of the stream
    diagnosed: bool = False  # it has said why none does

    def __str__(self) -> str:
        return f"{self.stage} {self.name}"


class Roster:
    """The members behind one ROUTER socket."""

    def __init__(self, socket: zmq.Socket, profile: AnyProfile) -> None:
        socket.router_mandatory = True  # sending is how a dead peer is found
        self._socket, self._profile = socket, profile
        self.members: dict[bytes, Member] = {}

    def __iter__(self) -> Iterator[Member]:
        return iter(list(self.members.values()))

    def find(self, stage: str) -> Member | None:
        """Some member of this stage, ready or not."""
        return next((member for member in self if member.stage == stage), None)

    def missing(self) -> list[str]:
        """The stages that no member is ready to run."""
        present = {member.stage for member in self if member.ready}
        return [stage for stage in stages_of(self._profile) if stage not in present]

    def send(self, peer: bytes, packet: Packet) -> bool:
        """Send without waiting. False means that the peer is gone."""
        try:
            codec.send(self._socket, packet, peer, wait=False)
        except zmq.ZMQError:
            return False
        return True

    @staticmethod
    def applicant(peer: bytes, hello: Packet) -> Member:
        """Who a greeting says it is from."""
        stage, name = (printable(hello.get(key, str), 80) for key in ("stage", "name"))
        return Member(peer, stage, name, hello.optional("token", str))

    def objection(self, member: Member, hello: Packet) -> str | None:
        """Why an applicant may not join, if it may not."""
        software, theirs = hello.get("software", str), hello.get("profile", dict)
        if software != __version__:
            return (
                f"it runs comma-sdr {printable(software, 40)} and the receiver {__version__}; "
                "install the same version on both"
            )
        if hello.optional("layout", int) != STATE_LAYOUT:
            return "it lays a frame's state out otherwise; install the same release on both"
        for key, value in self._profile.to_dict().items():
            if key != "name" and theirs.get(key) != value:
                return (
                    f"its profile {theirs.get('name')!r:.60} has {key} {theirs.get(key)!r:.40}, "
                    f"and the receiver's {self._profile.name!r} has {value}; "
                    "give both the same --profile and --set"
                )
        if member.stage not in stages_of(self._profile):
            return "there is no such stage"
        if member.stage not in WORKERS and (holder := self.find(member.stage)):
            return f"the receiver has its {holder}; start it with --workers {member.stage}=0"
        if len(self.members) >= MAX_MEMBERS:
            return f"the receiver has its limit of {MAX_MEMBERS} stages"
        return None
