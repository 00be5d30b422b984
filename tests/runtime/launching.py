"""Start the ranks of a test as processes, on gloo over loopback."""

import os
import subprocess
import sys
from pathlib import Path


def run_ranks(module, size, folder):
    """Each one's exit status and standard error."""
    logs = [folder.with_name(f"{folder.name}-{rank}.log") for rank in range(size)]
    ranks = []
    try:
        for rank, log in enumerate(logs):
            with log.open("w") as file:
                ranks.append(
                    subprocess.Popen(
                        [sys.executable, "-m", module, str(rank), str(folder)],
                        cwd=Path(__file__).parents[2],
                        env=os.environ
                        | {"GLOO_SOCKET_IFNAME": "lo0" if sys.platform == "darwin" else "lo"},
                        stderr=file,
                    )
                )
        return [process.wait(600) for process in ranks], [log.read_text() for log in logs]
    finally:
        for process in ranks:
            process.kill()
