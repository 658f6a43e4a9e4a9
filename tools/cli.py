"""The `comma` command: picks a subcommand and imports only that one."""

import contextlib
import sys
from collections.abc import Sequence

from comma_sdr import __version__
from comma_sdr.console.stdio import standard_streams
from comma_sdr.errors import suggestion

COMMANDS = {
    "rx": ("receiver.command", "decode a recording, a stream or a radio"),
    "emulate": ("sim.emulate", "emulate devices and a channel, live or into a recording"),
    "simulate": ("tools.simulate", "measure error rates by Monte-Carlo"),
    "plan": ("tools.plan", "propose a profile for a deployment"),
    "profile": ("tools.profile", "list and show air-interface profiles"),
    "encode": ("tools.encode", "turn payloads into symbols"),
    "tx": ("tools.tx", "turn payloads into a recording"),
    "beacon": ("tools.beacon", "send the gateway's beacon from a radio"),
    "device": ("tools.device", "act as a device: follow the beacon and send payloads"),
    "capture": ("tools.capture", "record a radio or a stream as SigMF"),
    "replay": ("tools.replay", "play a recording into a pipeline or out of a radio"),
    "inspect": ("tools.inspect_command", "report a recording's levels and beacons"),
    "doctor": ("tools.doctor", "check the install and list radios"),
    "compile": ("tools.compile", "compile the kernels ahead of their first use"),
    "stage": ("tools.stage", "run one pipeline stage alone, on any host"),
    "keys": ("tools.keys", "make the CURVE keys that stages on several hosts need"),
    "bench": ("tools.bench", "measure speed, latency and memory"),
    "figures": ("tools.figures", "regenerate the figures of the paper"),
}


def _help() -> str:
    rows = "\n".join(f"  {name:<10}{summary}" for name, (_, summary) in COMMANDS.items())
    return (
        "usage: comma COMMAND [options]\n\n"
        "A multi-antenna receiver for hundreds of devices that transmit at once.\n\n"
        f"commands:\n{rows}\n\n"
        "`comma COMMAND --help` gives the options and an example."
    )


@standard_streams()
def main(argv: Sequence[str] | None = None) -> int:
    """Run the command line and return its exit code."""
    name, *rest = (sys.argv[1:] if argv is None else argv) or ["--help"]
    if name in ("-h", "--help", "--version"):
        with contextlib.suppress(BrokenPipeError):
            print(f"comma-sdr {__version__}" if name == "--version" else _help())
        return 0
    if name not in COMMANDS:
        print(f"comma: unknown command {name!r}; {suggestion(name, COMMANDS)}", file=sys.stderr)
        return 2
    from comma_sdr.console.command import run_command

    return run_command(name, COMMANDS[name][0], rest)


if __name__ == "__main__":
    sys.exit(main())
