"""A saved or exported model, and a file's covariates as that model reads them."""

from argparse import Namespace
from dataclasses import replace
from typing import Any

import pandas as pd

from ppk_torch.cli import console
from ppk_torch.data import wording
from ppk_torch.data.covariates import Category, Quantity
from ppk_torch.data.encoder import Encoder
from ppk_torch.data.frames import find_column
from ppk_torch.data.text import key
from ppk_torch.errors import InputError
from ppk_torch.io.table import Table


def open_model(arguments: Namespace, distributed: bool | str, leads: bool) -> Any:
    """The estimator or the regressor, with the device, memory and progress that were asked for."""
    from ppk_torch.estimator import load, with_fits
    from ppk_torch.runtime.memory import parse_budget

    changes: dict[str, Any] = {
        "verbose": leads and ("auto" if arguments.verbose is None else arguments.verbose)
    }
    if arguments.memory_budget is not None:
        changes["memory_budget"] = parse_budget(arguments.memory_budget)

    def as_asked(fit: Any) -> Any:
        return replace(fit, resources=replace(fit.resources, **changes))

    model = load(arguments.model, device=arguments.device, distributed=distributed)
    if hasattr(model, "effect"):
        return with_fits(model, as_asked)
    model.fit_ = as_asked(model.fit_)
    return model


def read_covariates(table: Table, encoder: Encoder, needed: tuple[str, ...]) -> pd.DataFrame:
    """The model's columns, each read as the kind that it was in the training rows."""
    columns = {}
    for covariate, _ in encoder.blocks():
        name = find_column(covariate.name, table.names)
        if name is None and covariate.name not in needed:
            continue
        if name is None:
            absent = wording.no_such_column(covariate.name, table.names)
            raise InputError(f"The data lack one of the model's covariates. {absent}")
        columns[covariate.name], remark = _as_trained(table, name, covariate)
        if remark and console.leads():
            console.tell(f"note: Column {name!r} was read as: {remark}.")
    for name in encoder.constants:
        if found := find_column(name, table.names):
            columns[name] = table.covariate(found, "category")[0]
    return pd.DataFrame(columns, None if columns else table.cells.index, copy=False)


def _as_trained(table: Table, name: str, covariate: Quantity | Category) -> tuple[pd.Series, str]:
    """One column. With value labels, it is read in the terms that the training rows were in."""
    coding = table.codings.get(name)
    if coding and isinstance(covariate, Category):
        # "Yes" stands for a level 1, but the code 1 need not stand for a level "Yes".
        by_label = covariate.places(covariate.read(pd.Series(list(coding.labels.values())))) >= 0
        levels = set(map(key, (*covariate.labels, *covariate.pooled)))
        if len(levels.intersection(map(key, coding.labels))) > by_label.sum():
            return coding.codes, "its codes, as in the training rows"
    flag = isinstance(covariate, Quantity) and (covariate.low, covariate.high) == (0, 1)
    if coding and flag:
        return table.column(name, "number")
    return table.covariate(name, covariate.kind)
