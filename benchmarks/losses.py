#!/usr/bin/env python3
"""The reasons that the receiver gives for lost LoRa packets, against the emulator's truth.

    python benchmarks/losses.py [SCENE ...] [--page docs/research/losses.md]

Exits with 1 if under 90% of all reasons are right, or a scene's count of packets found is 5% off.
"""

import argparse
import sys
from collections import Counter
from pathlib import Path

from decoding import markdown, rewrite
from loss_scenes import CASES, Verdict, judge, receive, scene

FLOOR = 0.9
HEADING = ["scene", "air", "sent", "findable", "found", "lost", "right", "wrong: true → given"]


def row(name: str, text: str, verdict: Verdict) -> list[str]:
    lost = verdict.pairs.total()
    wrong = [f"{n} {a} → {b}" for (a, b), n in verdict.pairs.most_common() if a != b][:2]
    found = f"{verdict.found:,}" if verdict.found_is_right else f"**{verdict.found:,}**"
    counts = [f"{verdict.sent:,}", f"{verdict.findable:,}", found, f"{lost:,}"]
    return [name, text, *counts, f"{verdict.right / lost:.0%}" if lost else "", ", ".join(wrong)]


def main() -> int:
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("names", nargs="*", metavar="SCENE", help=", ".join(CASES))
    parser.add_argument("--scale", type=float, default=1, help="multiply every duration by this")
    parser.add_argument("--seed", type=int, default=1)
    parser.add_argument("--page", type=Path, help="write the table into this page")
    args, verdicts = parser.parse_args(), {}
    if unknown := [name for name in args.names if name not in CASES]:
        parser.error(f"unknown scene {unknown[0]}; use {', '.join(CASES)}")
    for name in args.names or CASES:
        air = scene(CASES[name], args.scale, args.seed)
        verdicts[name] = judge(air, receive(air))
    sent, findable, found, pairs = zip(*verdicts.values(), strict=True)
    total = Verdict(sum(sent), sum(findable), sum(found), sum(pairs, Counter()))
    rows = [row(f"`{name}`", CASES[name].text, verdict) for name, verdict in verdicts.items()]
    print(text := markdown([HEADING, *rows, row("all", "", total)]))
    if args.page:
        rewrite(args.page, "losses", text)
    counted = all(verdict.found_is_right for verdict in verdicts.values())
    return 0 if counted and total.right >= FLOOR * total.pairs.total() else 1


if __name__ == "__main__":
    sys.exit(main())
