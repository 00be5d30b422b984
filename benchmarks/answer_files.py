"""The files and the printed text of a study, in forms that can be compared."""

import base64
import hashlib
import io
import json
import re
import runpy
import shlex
import sys
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path
from typing import Any
from unittest.mock import patch

import pandas as pd
from safetensors import safe_open

from benchmarks.answer_sheet import Sheet
from benchmarks.answer_studies import Rows, Study

_PICTURE = re.compile(r"data:image/svg\+xml;base64,([\w+/=]+)")


def model_file(path: str) -> dict[str, Any]:
    """The metadata, the manifest and the arrays, but not the checksum, which allows no rounding."""
    with safe_open(path, framework="np") as file:
        arrays = {name: file.get_tensor(name) for name in sorted(file.keys())}
        metadata = dict(sorted((file.metadata() | {"sha256": "…"}).items()))
    manifest = json.loads(arrays.pop("manifest").tobytes(), object_pairs_hook=_in_order)
    return {"metadata": metadata, "manifest": manifest, "arrays": arrays}


def _in_order(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    return dict(sorted(pairs))


def page(path: str) -> str:
    """A report, with each picture replaced by its words and a hash of its marks."""
    return _PICTURE.sub(_picture, Path(path).read_text(encoding="utf-8"))


def _picture(found: re.Match[str]) -> str:
    svg = base64.b64decode(found[1]).decode()
    words = re.findall(r">([^<]+)</text>", svg)
    # Ids are hashes of unrounded positions, and a tenth of a point cannot be seen.
    svg = re.sub(r"\b[a-z]+[0-9a-f]{10}\b", "", svg)
    svg = re.sub(r"-?\d+\.\d+", lambda number: f"{float(number[0]):z.1f}", svg)
    return "\n".join(["picture " + hashlib.sha256(svg.encode()).hexdigest()[:16], *words])


def ppk(arguments: str) -> dict[str, Any]:
    """Run ``python -m ppk_torch`` in this process, which spares importing torch again."""
    output = io.TextIOWrapper(io.BytesIO(), encoding="utf-8", write_through=True)
    errors, status = io.StringIO(), 0
    argv = ["ppk", *shlex.split(arguments)]
    with patch.object(sys, "argv", argv), redirect_stdout(output), redirect_stderr(errors):
        try:
            runpy.run_module("ppk_torch", run_name="__main__")
        except SystemExit as stop:
            status = stop.code
    printed = output.buffer.getvalue().decode()
    is_json = "--json" in argv and status == 0
    return {
        "status": status,
        "stdout": json.loads(printed) if is_json else printed,
        "stderr": errors.getvalue(),
    }


def command_line(sheet: Sheet, study: Study, train: Rows, new: Rows) -> None:
    """Fit and predict from files in the working directory."""
    table = train.X.assign(spend=train.y, **train.design).rename(columns={"treatment": "offer"})
    table["spend"] = table["spend"].mask(table.index == table.index[5])
    table.to_csv("train.csv", index=False)
    new.X.to_csv("new.csv", index=False)

    if study.treatment is None:
        fit = f"regress train.csv --outcome spend {study.command}"
        commands = [f"{fit} --predictions fitted.csv --model cli.ppk"]
    else:
        fit = f"fit train.csv --outcome spend --treatment offer {study.command}"
        pair = "--contrast {} {}".format(*study.levels)
        commands = [
            f"{fit} --effects fitted.csv --model cli.ppk",
            f"{fit} --effects fitted.csv --json",
            f"predict cli.ppk new.csv {pair} --alpha 0.2 --outcomes",
        ]
    commands += [
        "predict cli.ppk new.csv --effects predicted.csv",
        f"{fit} --model unused.ppk --exclude height",
    ]
    for command in commands:
        sheet.note(f"ppk {command}", ppk, command)
    for name in ("fitted.csv", "predicted.csv"):
        sheet.note(name, pd.read_csv, name)
    sheet.note("cli.ppk", model_file, "cli.ppk")
