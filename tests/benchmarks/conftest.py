import numpy as np
import pandas as pd
import pytest


@pytest.fixture
def survey_dir(tmp_path):
    """A folder with a made-up file in the layout of the raw NMES extract."""
    rng, n_rows = np.random.default_rng(0), 1500
    levels = {"RACE3": 3, "marital": 5, "educate": 4, "SREGION": 4, "POVSTALB": 5, "beltuse": 3}
    raw = pd.DataFrame({name: rng.integers(1, top + 1, n_rows) for name, top in levels.items()})
    raw["MALE"] = rng.integers(0, 2, n_rows)
    raw["LASTAGE"] = rng.integers(20, 90, n_rows)
    raw["AGESMOKE"] = rng.integers(10, 20, n_rows)
    raw["yearsince"] = rng.integers(0, 20, n_rows)
    raw["packyears"] = rng.integers(1, raw["LASTAGE"])
    raw["TOTALEXP"] = rng.lognormal(6, 1, n_rows)
    raw.loc[0, "TOTALEXP"], raw.loc[1, "packyears"], raw.loc[2, "beltuse"] = 0, 0, np.nan
    raw.to_csv(tmp_path / "nmesdata.txt.gz", index=False)
    return tmp_path


@pytest.fixture
def folders(tmp_path):
    """Options that keep a command's files out of the repository."""
    return ["--output", str(tmp_path), "--cache", str(tmp_path / "cache")]
