"""Made the files beside it, from simulated data.

They stand for models that users saved in format version 2, so do not run this again.
"""

from pathlib import Path

from tests.designs.studies import DESIGNS, NEW, draw, fit

studies = {
    "arms": (DESIGNS["everything"], {"partition": ["age", "wealth"]}),
    "dose": (DESIGNS["clustered dose"] - {"modifiers"}, {}),
}
for name, (parts, options) in studies.items():
    model = fit(*draw(parts, "binary", n_rows=150), **options)
    model.save(Path(__file__).with_name(f"{name}.ppk"))
    expected = NEW.join(model.effect_table(NEW))
    expected["average"] = model.average_effect()["upper"].iloc[0]
    expected.to_csv(Path(__file__).with_name(f"{name}.csv"), index=False)
