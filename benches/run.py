"""`make bench`. Prints the figures of docs/performance.md and writes target/performance.svg.

The arguments are the gateway's binary, and the cases to run if not all.
"""

import pathlib
import sys

from request_cases import cold, features, mix, shapes, warm
from rig import new_rig
from session_cases import refreshes, renewals, replica, revocation, scale, sockets

CASES = [warm, shapes, features, mix, cold, renewals, refreshes, replica, revocation, scale, sockets]
# Other names for the cases that hold these figures.
ALIASES = {"posts": shapes, "routes": features}


def main() -> None:
    binary, *names = sys.argv[1:]
    by_name = {case.__name__: case for case in CASES} | ALIASES
    if unknown := [name for name in names if name not in by_name]:
        raise SystemExit(f"there is no case {unknown[0]}; choose from {' '.join(by_name)}")
    with new_rig(pathlib.Path(binary)) as rig:
        for case in [by_name[name] for name in names] or CASES:
            case(rig)
            rig.clear()


if __name__ == "__main__":
    main()
