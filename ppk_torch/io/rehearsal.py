"""Try a file's dictionary in another process, since pyreadstat crashes on some damaged ones."""

import subprocess
import sys
from typing import Literal

_PROGRAM = """
import io, sys, pyreadstat
read, file = getattr(pyreadstat, sys.argv[1]), io.BytesIO(sys.stdin.buffer.read())
read(file, metadataonly=True, user_missing=True, encoding=sys.argv[2] or None, output_format="dict")
"""


def rehearse(reader: Literal["read_sav", "read_dta"], data: bytes, encoding: str | None) -> None:
    command = [sys.executable, "-P", "-c", _PROGRAM, reader, encoding or ""]
    status = subprocess.run(command, input=data, capture_output=True).returncode
    # 1 is an ordinary exception, which the real reading will raise again.
    if status not in (0, 1):
        raise ValueError("its list of variables and labels cannot be read")
