"""The estimator, detector and decoder stages: one step of the loop for any frame they are sent."""

from comma_sdr.air.profile import Profile
from comma_sdr.air.profiles import slotted
from comma_sdr.wire.codec import Packet
from receiver.dsp import chain
from receiver.dsp.slotted.warmup import warm_up_slotted
from receiver.dsp.work import Work
from receiver.stages import items
from receiver.stages.compiling import on_compile
from receiver.stages.crash import describe
from receiver.stages.link import HubLink
from receiver.stages.parcels import Parcels
from receiver.stages.spec import StageSpec

STEPS = {"estimator": chain.estimate, "detector": chain.detect, "decoder": chain.decode}


def run(hub: HubLink, spec: StageSpec) -> None:
    """Answer each task with the changed arrays, or with the frame's result."""
    with on_compile(lambda: hub.send(Packet("compiling"))):
        warm_up_slotted(spec.stage)
        hub.ready()
        _serve(hub, spec)


def _serve(hub: HubLink, spec: StageSpec) -> None:
    # A frame comes back each round, so its arrays are kept and only new ones travel.
    kept: dict[int, Parcels] = {}
    for task in hub:
        index, oldest = task.get("index", int), task.get("oldest", int)
        kept = {i: parcels for i, parcels in kept.items() if i >= oldest}
        parcels = kept.setdefault(index, Parcels())
        work = parcels.open(task, items.read_settings(task))
        try:
            STEPS[spec.stage](work, spec.profile)
            if work.done:
                hub.send(_result(work, slotted(spec.profile), task.get("pictures", bool)))
                del kept[index]
            else:
                hub.send(parcels.pack("work", work))
        except Exception as error:  # one frame must not cost the seconds of a restart
            hub.send(Packet("failed", {"index": index, "reason": describe(error)}))


def _result(work: Work, profile: Profile, with_pictures: bool) -> Packet:
    fields = items.result_fields(chain.result(work, profile))
    pictures = chain.bin_pictures(work, profile) if with_pictures else ()
    return Packet("result", fields, dict(zip(("before", "after"), pictures, strict=False)))
