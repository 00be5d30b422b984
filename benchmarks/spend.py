"""A real outcome that is 99% zero: Hillstrom's e-mail trial, women's e-mail against none.

    python -m benchmarks.spend --data DIR

No true effect is known. So each row is predicted by a fit on the other folds, and its R-loss is set
beside that of a constant effect from the same folds.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np
import pandas as pd
from sklearn.model_selection import KFold

from benchmarks import command, public_data
from benchmarks.cache import Record
from benchmarks.tables import Mean, markdown
from ppk_torch import PropensityPatchworkKriging

Study = tuple[pd.DataFrame, pd.Series, pd.Series]
N_FOLDS = 5


def main(argv: Sequence[str] | None = None) -> None:
    options = command.parser(__doc__)
    args = command.parse(options, argv)
    try:
        study = public_data.hillstrom(args.data)
    except public_data.MissingDataError as missing:
        options.error(str(missing))
    n_folds, rows = 2 if args.quick else N_FOLDS, []
    for family in ("auto", "gaussian"):
        name = f"spend-{args.key}/{family}-{n_folds}"
        if record := args.cache.get(name, partial(measure, study, family, n_folds)):
            rows.append(record)
    command.write(args.output / "spend.md", markdown(rows))


def measure(study: Study, family: str, n_folds: int) -> Record:
    X, t, y = study

    def fit(rows: np.ndarray | slice) -> PropensityPatchworkKriging:
        model = PropensityPatchworkKriging(family=family, verbose=False)
        return model.fit(X.iloc[rows], y.iloc[rows], treatment=t.iloc[rows])

    excess = []
    for learn, judge in KFold(n_folds, shuffle=True, random_state=0).split(X):
        # The trial is randomised, so the means stand for E[y | x] and E[t | x].
        residual, w = (column.iloc[judge] - column.iloc[learn].mean() for column in (y, t))
        constant = y.iloc[learn].groupby(t).mean().diff().iloc[1]
        effect = fit(learn).effect(X.iloc[judge])
        excess.append((residual - w * effect) ** 2 - (residual - w * constant) ** 2)
    model = fit(slice(None))
    effect, expected = model.effect(X), np.r_[*(model.predict(X, treatment=arm) for arm in (0, 1))]
    average = model.average_effect().iloc[0]
    return {
        "family": model.family_,
        "average effect": f"{Mean(average['estimate'], average['std_error'])}",
        "row effects": f"{effect.min():.2f} to {effect.max():.2f}",
        "expected amounts below 0": f"{np.mean(expected < 0):.0%}",
        "least expected amount": float(expected.min()),
        "held-out R-loss, less a constant's": f"{Mean.of(pd.concat(excess))}",
    }


if __name__ == "__main__":
    main()
