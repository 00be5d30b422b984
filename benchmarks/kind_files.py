"""Public studies with an instrument, censored times or a panel, beside their reference figures.

python -m benchmarks.kind_files --data DIR
"""

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from benchmarks import command, public_data
from benchmarks.cache import Cache, Record
from benchmarks.tables import markdown

_JTPA = (
    "hsorged black hispanic married wkless13 class_tr ojt_jsa f2sms afdc "
    "age2225 age2629 age3035 age3644 age4554"
)
_CARD = "exper expersq black smsa south smsa66 " + " ".join(f"reg66{j}" for j in range(2, 10))
_PBC = "age sex ascites hepato spiders edema bili albumin protime stage"
_ACTG = "age wtkg hemo homo drugs karnof oprior z30 preanti race gender strat symptom cd40 cd80"


class Study(NamedTuple):
    """``columns`` are expressions for the arguments of `fit`, in the file's kept ``rows``."""

    file: str
    covariates: str
    columns: dict[str, str]
    reference: float
    error: float = np.nan
    horizon: float | None = None
    rows: str | None = None
    arm: Any = None
    control: Any = None


def _iv(y: str, treatment: str, instrument: str, **more: str) -> dict[str, str]:
    return {"y": y, "treatment": treatment, "instrument": instrument, **more}


def _times(y: str, treatment: str, event: str) -> dict[str, str]:
    return {"y": y, "treatment": treatment, "event": event}


_TRAINING = _iv("earnings", "training", "assignmt")
STUDIES = {
    "401(k)": Study("iv_401k", "inc age marr fsize", _iv("nettfa", "p401k", "e401k"), 9.419, 2.153),
    "JTPA, men": Study("iv_jtpa", _JTPA, _TRAINING, 1593, 895, rows="sex == 1"),
    "JTPA, women": Study("iv_jtpa", _JTPA, _TRAINING, 1780, 532, rows="sex == 0"),
    "Card": Study("iv_card", _CARD, _iv("lwage", "educ", "nearc4"), 0.1315, 0.055),
    "Angrist and Evans": Study(
        "iv_angrist_evans",
        "age age_first_birth educ hispanic other_race father_income",
        _iv("not_working", "more_than_two", "samesex"),
        0.137,
        0.027,
    ),
    "Oregon": Study(
        "iv_oregon",
        "numhh_list age_inp gender_inp",
        _iv(
            "doc_num_mod_inp",
            "ohp_all_ever_survey",
            "treatment",
            sample_weight="weight_total_inp",
            cluster="household_id",
        ),
        2.51,
        0.85,
    ),
    "PBC": Study(
        "surv_pbc", _PBC, _times("time / 365.25", "trt == 1", "status == 2"), -0.137, 0.409, 10
    ),
    "GBSG": Study(
        "surv_gbsg",
        "age meno size grade nodes pgr er",
        _times("rfstime", "hormon", "status"),
        149,
        49,
        1825,
    ),
    "Colon": Study(
        "surv_colon",
        "sex age obstruct perfor adhere nodes differ extent surg",
        _times("time", "rx", "status"),
        *(111, 47, 1825, "etype == 2", "Lev+5FU", "Obs"),
    ),
    "Rotterdam": Study(
        "surv_rotterdam",
        "year age meno size grade nodes pgr er chemo",
        _times("dtime", "hormon", "death"),
        np.nan,
    ),
    "ACTG 175": Study("surv_actg175", _ACTG, _times("days", "arms", "cens"), 93, 15, 1000, arm=1),
    "Minimum wage": Study(
        "did_mpdta",
        "lpop",
        {
            "y": "lemp",
            "treatment": "0 < `first.treat` <= year",
            "unit": "countyreal",
            "period": "year",
        },
        -0.040,
    ),
}


def fit(study: Study, data: Path) -> Any:
    from ppk_torch import PropensityPatchworkKriging

    table = public_data.read(data, f"{study.file}.parquet")
    table = table.query(study.rows) if study.rows else table
    arguments = {name: table.eval(own, engine="python") for name, own in study.columns.items()}
    model = PropensityPatchworkKriging(horizon=study.horizon, control=study.control, verbose=False)
    model.fit(table[study.covariates.split()], **arguments)
    return model if study.arm is None else model.contrast(T1=study.arm)


def _average(study: Study, data: Path) -> Record:
    with warnings.catch_warnings(action="ignore"):
        average = fit(study, data).average_effect().iloc[0]
    return {name: float(average[name]) for name in ("estimate", "std_error", "lower", "upper")}


def public_table(data: Path, cache: Cache, key: str) -> str:
    rows = []
    for name, study in STUDIES.items():
        if own := cache.get(f"kind-files/{key}/{name}", partial(_average, study, data)):
            ratio = own["std_error"] / study.error
            cells = own | {"reference": float(study.reference), "error over its": ratio}
            rows.append({"study": name} | pd.Series(cells).dropna().to_dict())
    return markdown(rows)


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    args = command.parse(options, argv)
    if args.data is None:
        options.error("The public files are needed. Name their folder with --data.")
    command.write(args.output / "kind_files.md", public_table(args.data, args.cache, args.key))


if __name__ == "__main__":
    main()
