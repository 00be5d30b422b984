"""The sketch of a fitted model at its own training rows."""

from types import SimpleNamespace

from ppk_torch.fitting.default.sketch import Sketch
from ppk_torch.runtime.memory import DEFAULT_BUDGET
from ppk_torch.runtime.resources import Resources
from ppk_torch.runtime.shards import ALONE


def sketch_of(model, budget=DEFAULT_BUDGET):
    inputs, targets = model.train_inputs[0], model.train_targets

    def pieces():
        return zip(inputs.split(64), targets.split(64), strict=True)

    rows = SimpleNamespace(inputs=inputs, shards=ALONE, pieces=pieces)
    return Sketch(model, Resources(budget), rows)
