"""Divides the instructions of a request among the gateway's mechanisms.

Usage: mechanisms.py BINARY CALLGRIND-FILE REQUESTS [--lines]. docs/performance.md has the commands.

The compiler inlines most mechanisms into a few large functions, so callgrind's own report cannot tell
them apart. This asks llvm-symbolizer which function of ours each instruction was inlined from. A call into
a library counts, with all that it calls, for the function that made it. The libraries that call our code
back (hyper and tokio) are counted by themselves.
"""

import re
import subprocess
import sys
from collections import Counter
from dataclasses import dataclass
from pathlib import Path

LIBRARIES = "hyper and tokio"
OTHER = "Passing the request and the reply between steps"
# The first pattern that matches "file function" names the mechanism.
MECHANISMS = {
    "The copy of the head for a retry": r"proxy/repeat.rs",
    "Sessions": r"gateway/session/",
    "Per-site cookies and plans": r"gateway/cookies/|sites/|fetch_site|check_plan",
    "The pool": r"proxy/pool.rs",
    "The backend's time limits": r"proxy/deadline.rs|poll_deadline",
    "The body wrappers": r"proxy/(upload|response_body|drain).rs|server/reply_body.rs",
    "The watchdog": r"server/activity.rs",
    "The exchange record and metrics": r"telemetry/",
    "Adding the headers": r"add_headers|announce",
    "Finding the route": r"access/routes.rs|web/(path|pattern).rs",
    "The token's cache": r"tokens/|fetch_token",
    "The credential's cache": r"access/(instances|sessions).rs",
    "Finding the credential": r"access/|web/query.rs",
    "The header scans": r"proxy/(head|forwarded).rs|web/|gateway/(request|secrets|caching|frames|cors).rs",
    LIBRARIES: r"server/(transport|runtime).rs|proxy/(socket|connection).rs",
}


@dataclass
class Cost:
    """What one address ran itself, or, with `callee`, in the calls that it made."""

    function: str
    address: int | None
    callee: str | None
    instructions: int


def read_costs(counts: Path, binary: Path) -> list[Cost]:
    """Reads callgrind's format. An address outside `binary` becomes None."""
    names: dict[tuple[bool, str], str] = {}
    current = {"ob": "", "fn": "", "cfn": "", "cob": ""}
    costs = []
    address = 0
    is_call = False
    for line in counts.read_text().splitlines():
        if named := re.match(r"(c?(?:ob|fn))=\((\d+)\) ?(.*)", line):
            kind, number, name = named.groups()
            current[kind] = names.setdefault((kind.endswith("ob"), number), name)
        elif line.startswith("calls="):
            is_call = True
        elif line.startswith(("0x", "+", "-", "*")):
            place, _, *count = line.split()
            if place != "*":
                address = int(place, 0) + (address if place[0] in "+-" else 0)
            own = address if current["ob"] == str(binary) else None
            costs.append(Cost(current["fn"], own, current["cfn"] if is_call else None, sum(map(int, count))))
            is_call = False
    return costs


def read_frames(binary: Path, addresses: list[int]) -> dict[int | None, list[str]]:
    """For each address, the functions that it was inlined from, innermost first, as "file:line function"."""
    asked = "\n".join(map(hex, addresses))
    command = ["llvm-symbolizer", "--relativenames", f"--obj={binary}"]
    said = subprocess.run(command, input=asked, capture_output=True, text=True, check=True).stdout
    frames: dict[int | None, list[str]] = {None: []}
    for address, block in zip(addresses, said.strip().split("\n\n"), strict=True):
        lines = block.splitlines()
        frames[address] = [f"{place} {name}" for name, place in zip(lines[::2], lines[1::2], strict=True)]
    return frames


def is_ours(frame: str) -> bool:
    """Line 0 is code that the compiler merged from several places. `main.rs` has only the allocator."""
    return frame.startswith("src/") and not frame.startswith(("src/lib.rs:0:", "src/main.rs"))


def mechanism_of(frames: list[str]) -> tuple[str, str]:
    """The mechanism that an instruction belongs to, and the frame that shows it."""
    for frame in frames:
        if re.search(r"/hyper-[\d.]+/src/proto/", frame):
            return LIBRARIES, ""
        for mechanism, pattern in MECHANISMS.items():
            if is_ours(frame) and re.search(pattern, frame):
                return mechanism, frame
    return next(((OTHER, frame) for frame in frames if is_ours(frame)), (LIBRARIES, ""))


def main() -> None:
    binary = Path(sys.argv[1]).resolve()
    requests = int(sys.argv[3])
    costs = read_costs(Path(sys.argv[2]), binary)
    frames = read_frames(binary, sorted({cost.address for cost in costs if cost.address is not None}))

    # These functions hold our code, or lead to it. Any other is counted whole, where it was called.
    divided = {cost.function for cost in costs if any(map(is_ours, frames[cost.address]))}
    while callers := {cost.function for cost in costs if cost.callee in divided} - divided:
        divided |= callers

    by_mechanism: Counter[str] = Counter()
    by_line: Counter[tuple[str, str]] = Counter()
    for cost in costs:
        if cost.function in divided and cost.callee not in divided:
            mechanism, frame = mechanism_of(frames[cost.address])
            by_mechanism[mechanism] += cost.instructions
            by_line[mechanism, frame or cost.callee or cost.function] += cost.instructions
    for mechanism, total in by_mechanism.most_common():
        print(f"{total // requests:6} {mechanism}")
        for (owner, line), count in by_line.most_common():
            if "--lines" in sys.argv and owner == mechanism and count >= 25 * requests:
                print(f"{count // requests:12} {line[:150]}")
    print(f"{by_mechanism.total() // requests:6} in all")


if __name__ == "__main__":
    main()
