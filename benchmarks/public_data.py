"""Read the public files that `--data DIR` holds. README.md gives their sources."""

from pathlib import Path

import numpy as np
import pandas as pd

_NMES_NUMBERS = {"age": "LASTAGE", "smoke_age": "AGESMOKE", "years_quit": "yearsince"}

# The raw file has codes only. These names are model-labelled, from the order of the paper's list.
# name: (raw column, first code, categories)
_NMES_CATEGORIES = {
    "gender": ("MALE", 0, ["female", "male"]),
    "race": ("RACE3", 1, ["other", "black", "white"]),
    "marital_status": (
        "marital",
        1,
        ["married", "widowed", "divorced", "separated", "never married"],
    ),
    "education": (
        "educate",
        1,
        ["college graduate", "some college", "high school graduate", "other"],
    ),
    "region": ("SREGION", 1, ["Northeast", "Midwest", "South", "West"]),
    "poverty_status": (
        "POVSTALB",
        1,
        ["poor", "near poor", "low income", "middle income", "high income"],
    ),
    "seat_belt": ("beltuse", 1, ["rarely", "sometimes", "always"]),
}


class MissingDataError(FileNotFoundError):
    """A public file that a benchmark needs was not supplied."""


def read(data_dir: Path | str | None, name: str) -> pd.DataFrame:
    """Read one Parquet file, or a comma-separated one, which may be gzipped."""
    if data_dir is not None:
        for path in (Path(data_dir) / name, Path(data_dir) / f"{name}.gz"):
            if path.is_file():
                return pd.read_parquet(path) if path.suffix == ".parquet" else pd.read_csv(path)
    raise MissingDataError(
        f"{name} is needed. Pass --data with a folder that holds it; "
        "benchmarks/README.md gives its source."
    )


def nmes(data_dir: Path | str | None) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Covariates, treatment and outcome of the paper's section 5, from the raw survey extract."""
    raw = read(data_dir, "nmesdata.txt")
    columns = {name: raw[source] for name, source in _NMES_NUMBERS.items()}
    for name, (source, first, categories) in _NMES_CATEGORIES.items():
        columns[name] = raw[source].map(dict(enumerate(categories, first)))
    X = pd.DataFrame(columns)
    kept = (raw["TOTALEXP"] > 0) & (raw["packyears"] > 0) & X.notna().all(axis=1)
    X, raw = X[kept].reset_index(drop=True), raw[kept].reset_index(drop=True)
    treatment = (raw["packyears"] > 17).astype(int).rename("heavy_smoker")
    return X, treatment, np.log(raw["TOTALEXP"]).rename("log_expenditure")


def hillstrom(data_dir: Path | str | None) -> tuple[pd.DataFrame, pd.Series, pd.Series]:
    """Covariates, treatment and spending of those sent the women's e-mail or none."""
    table = read(data_dir, "hillstrom.csv").query("segment != 'Mens E-Mail'")
    X = table.drop(columns=["segment", "visit", "conversion", "spend"])
    return X, (table["segment"] == "Womens E-Mail").astype(int), table["spend"]


def one_hot(X: pd.DataFrame) -> np.ndarray:
    """Numbers for estimators that take no text, with the first level of each category dropped."""
    return pd.get_dummies(X, drop_first=True).to_numpy(float)


def published(data_dir: Path | str | None) -> pd.DataFrame:
    """The paper's result tables without their misprinted rows; empty if they were not supplied.

    `n_regions` is 0 for a method that has none.
    """
    measures = ["mse", "interval_length", "coverage", "bias"]
    try:
        table = read(data_dir, "paper_tables.csv").query("misprint == 0")
    except MissingDataError:
        return pd.DataFrame(columns=["case", "method", "n_regions", *measures])
    return table[["method", *measures]].assign(
        case=table["setup"] + "-" + table["n"].astype(str),
        n_regions=table["n_regions"].fillna(0).astype(int),
    )
