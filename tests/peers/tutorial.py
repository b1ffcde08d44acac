"""Follows docs/tutorial.md as a reader would, with the binary that is named: tutorial.py BINARY

The page's `toml` block is saved as gateway.toml, and its `sh` blocks run in order in one Bash. Each must print what the
`text` block after it says, or nothing if there is none. In a `text` block, `...` matches any text within a line.
"""

import contextlib
import os
import random
import re
import signal
import socket
import subprocess
import sys
import tempfile
from dataclasses import dataclass
from pathlib import Path

REPOSITORY = Path(__file__).resolve().parents[2]
APP, PUBLIC, ADMIN, METRICS = "3000", "8080", "9901", "9464"
# The Rust harness kills this script after 120 seconds, which would leave the servers running.
PATIENCE_SECONDS = 110
END_OF_STEP = "\x1e"


@dataclass
class Step:
    line: int
    commands: str
    expected: str = ""


def free_ports() -> dict[str, str]:
    """For each port of the page, one above the Rust harness's range and below the kernel's ephemeral range."""

    def is_free(port: int) -> bool:
        with socket.socket() as probe, contextlib.suppress(OSError):
            probe.bind(("127.0.0.1", port))
            return True
        return False

    candidates = filter(is_free, random.sample(range(30_000, 32_768), 200))
    return {port: str(next(candidates)) for port in (APP, PUBLIC, ADMIN, METRICS)}


def read_with_ports(path: str, ports: dict[str, str]) -> str:
    return re.sub(rf"\b({'|'.join(ports)})\b", lambda port: ports[port[0]], (REPOSITORY / path).read_text())


def parse(page: str) -> tuple[str, list[Step]]:
    configs: list[str] = []
    steps: list[Step] = []
    for block in re.finditer(r"^```(\w*)\n(.*?)^```$", page, re.MULTILINE | re.DOTALL):
        line = page.count("\n", 0, block.start()) + 1
        if block[1] == "toml":
            configs.append(block[2])
        elif block[1] == "sh":
            steps.append(Step(line, block[2]))
        elif block[1] == "text" and steps and not steps[-1].expected:
            steps[-1].expected = block[2]
        else:
            sys.exit(f"docs/tutorial.md:{line}: this block is neither the config, commands nor their output")
    if len(configs) != 1 or not steps or page.count("```") != 2 * (1 + sum(1 + bool(step.expected) for step in steps)):
        sys.exit("docs/tutorial.md needs one config and some commands, and no block may be indented")
    return configs[0], steps


def run(steps: list[Step], folder: Path, tools: Path) -> tuple[list[str], str]:
    """Returns what each step that finished printed, and what the next one printed before the shell ended."""
    script = "".join(f"{step.commands}printf '{END_OF_STEP}'\n" for step in steps)
    # No proxy variable, ~/.curlrc or admin token of the caller reaches the commands.
    environment = {"PATH": f"{tools}{os.pathsep}{os.environ['PATH']}", "HOME": str(folder)}
    with tempfile.TemporaryFile() as output:
        shell = subprocess.Popen(
            ["bash", "-c", script],
            cwd=folder,
            env=environment,
            stdin=subprocess.DEVNULL,
            stdout=output,
            stderr=output,
            start_new_session=True,
        )
        try:
            with contextlib.suppress(subprocess.TimeoutExpired):
                shell.wait(PATIENCE_SECONDS)
        finally:
            # The group has only the shell and what it started.
            with contextlib.suppress(ProcessLookupError):
                os.killpg(shell.pid, signal.SIGKILL)
            shell.wait()
        output.seek(0)
        *finished, rest = output.read().decode(errors="replace").split(END_OF_STEP)
    return finished, rest


def matches(expected: str, printed: str) -> bool:
    def tidy(text: str) -> str:
        return "\n".join(" ".join(line.split()) for line in text.strip().splitlines())

    return re.fullmatch(".*".join(map(re.escape, tidy(expected).split("..."))), tidy(printed)) is not None


def faults(steps: list[Step], finished: list[str], rest: str) -> list[str]:
    found = [
        f"docs/tutorial.md:{step.line}:\n{step.commands}--- the page says:\n{step.expected}--- it printed:\n{printed}"
        for step, printed in zip(steps, finished)
        if not matches(step.expected, printed)
    ]
    if len(finished) < len(steps):
        step = steps[len(finished)]
        found.append(f"docs/tutorial.md:{step.line}:\n{step.commands}--- it did not finish, and printed:\n{rest}")
    return found


def main(binary: str) -> None:
    signal.signal(signal.SIGTERM, lambda *_: sys.exit("terminated"))
    ports = free_ports()
    config, steps = parse(read_with_ports("docs/tutorial.md", ports))
    # The page leaves these two listeners at their defaults.
    config += f'[admin]\nlisten = "127.0.0.1:{ports[ADMIN]}"\n[metrics]\nlisten = "127.0.0.1:{ports[METRICS]}"\n'
    with tempfile.TemporaryDirectory() as work, tempfile.TemporaryDirectory() as tools:
        folder = Path(work)
        (Path(tools) / "tokenward").symlink_to(Path(binary).resolve(strict=True))
        (folder / "app.py").write_text(read_with_ports("examples/tutorial/app.py", ports))
        (folder / "gateway.toml").write_text(config)
        if found := faults(steps, *run(steps, folder, Path(tools))):
            logs = [f"--- {log.name}:\n{log.read_text()}" for log in sorted(folder.glob("*.log"))]
            sys.exit("\n\n".join(logs + found))
    print(f"{len(steps)} steps print what the page says")


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    main(sys.argv[1])
