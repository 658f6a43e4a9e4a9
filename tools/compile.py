"""Compile the receiver's kernels for this machine, so that its first run starts at once.

Without --profile it compiles for every profile. Run it as the user who will run the receiver, and
with the same NUMBA_CACHE_DIR if that is set. It takes a second or two when nothing has changed.
"""

import argparse
import logging
import time

from comma_sdr.console.command import add_profile_arguments, names_profile, profile_from

log = logging.getLogger(__name__)

EXAMPLE = """comma compile
comma compile --profile eu868"""


def add_arguments(parser: argparse.ArgumentParser) -> None:
    """Add the profile."""
    add_profile_arguments(parser)


def run(args: argparse.Namespace) -> int:
    """Ready all that a live run of the profile can need."""
    from comma_sdr.air.lora_profile import LoraProfile
    from comma_sdr.air.profiles import load_profile
    from receiver import frontend
    from receiver.options import LOOP

    profiles = [profile_from(args), *([] if names_profile(args) else [load_profile("lora")])]
    for profile in profiles:
        began_s = time.monotonic()
        log.info("compiling for %s", profile.name)
        frontend.warm_up(profile)
        if isinstance(profile, LoraProfile):
            from receiver.dsp.lora.engine import warm_up

            warm_up(profile, live=True)
        else:
            from receiver.dsp.slotted.warmup import warm_up_slotted

            for step in LOOP:
                warm_up_slotted(step)
        log.info("%s is ready, after %.0f s", profile.name, time.monotonic() - began_s)
    return 0
