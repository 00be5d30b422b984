"""The commands and their options. No other library is imported here."""

import argparse
import difflib
import re
from collections.abc import Callable
from importlib import metadata
from typing import Any, NoReturn

from ppk_torch.cli import values
from ppk_torch.errors import InputError

_EXAMPLES = """examples:
  ppk demo
  ppk fit trial.csv --outcome spend --treatment coupon --effects effects.csv --model trial.ppk
  ppk predict trial.ppk customers.csv --effects effects.csv
  ppk report trial.ppk --report report.html
  ppk check trial.ppk later.csv --report check.html

Run "ppk COMMAND --help" for a command's options."""

_FIT_EXAMPLES = """examples:
  ppk fit trial.csv --outcome spend --treatment coupon --report report.html
  ppk fit test.csv --outcome clicks --outcome spend --treatment version --treated B --randomized
  ppk fit survey.xlsx --outcome score --treatment group --treated B --id student --effects out.xlsx
  ppk fit nmes.csv --outcome log_expenditure --treatment heavy_smoker --paper --regions 30
  torchrun --nproc-per-node 2 -m ppk_torch fit folder/ --outcome y --treatment t --model m.ppk"""

_REGRESS_EXAMPLES = """examples:
  ppk regress soil.csv --outcome zinc --covariates lon,lat --predictions filled.csv
  ppk regress soil.csv --outcome zinc --model soil.ppk && ppk predict soil.ppk grid.csv"""

_PREDICT_EXAMPLES = """examples:
  ppk predict trial.ppk customers.csv --id customer --effects effects.csv
  cat customers.csv | ppk predict trial.ppk - | head"""

_CHECK_EXAMPLES = """examples:
  ppk check trial.ppk customers.csv --fail-on drift
  ppk check trial.ppk later.csv --against forest --rule mailed --report check.html"""

_REPORT_EXAMPLES = """examples:
  ppk report trial.ppk --by region --cost 2
  ppk report trial.ppk --report spring.html --title "Spring coupons" --label spend="Spending, €\""""

_DATA = (
    "CSV, TSV or JSON Lines (also compressed), xlsx, xls, ods, Stata, SPSS, SAS, Feather, ORC, "
    "Parquet or a folder of Parquet files; - for standard input"
)
_EFFECTS = "a line for each data row: .csv, .tsv, .csv.gz, .xlsx or .parquet; - for standard output"
_SAVED = "a file that --model or --export wrote"
_MODEL = "save the model, training rows included"
_COST = "treat where the effect exceeds C; default: the rule that was saved with the model"
_COSTS = "in the outcome's units: a number or a column, or ARM=C for each arm"
# An option that takes a list with commas, and may be repeated.
_LIST: dict[str, Any] = {"action": "append", "default": [], "metavar": "A,B"}


class _Once(argparse.Action):
    """Refuses a second column, since the first would otherwise become a covariate."""

    def __call__(
        self,
        parser: argparse.ArgumentParser,
        found: argparse.Namespace,
        value: Any,
        option_string: str | None = None,
    ) -> None:
        if (first := getattr(found, self.dest)) not in (None, value):
            raise InputError(
                f"--{self.dest} names both {first!r} and {value!r}, but a fit takes one. Run it "
                "once for each, with the other in --exclude."
            )
        setattr(found, self.dest, value)


_ONE_COLUMN: dict[str, Any] = {"action": _Once, "required": True, "metavar": "COL"}


class _Parser(argparse.ArgumentParser):
    """Answers a mistake with one line and a suggestion, instead of the full usage."""

    def __init__(self, **options: Any) -> None:
        super().__init__(formatter_class=argparse.RawDescriptionHelpFormatter, **options)
        self.commands: list[argparse.ArgumentParser] = []

    def error(self, message: str) -> NoReturn:
        if unknown := re.match(r"unrecognized arguments: (--[\w-]+)", message):
            known = re.findall(r"--[\w-]+", " ".join(c.format_help() for c in self.commands))
            close = difflib.get_close_matches(unknown[1], known, n=1)
            if close and close != [unknown[1]]:
                message += f" (did you mean {close[0]}?)"
        self.exit(2, f'{self.prog}: error: {message}\nRun "{self.prog} --help" for examples.\n')


def build_parser() -> argparse.ArgumentParser:
    parser = _Parser(
        prog="ppk",
        description="Estimate how a treatment's effect varies from row to row, with intervals.",
        epilog=_EXAMPLES,
    )
    parser.add_argument("--version", action="version", version=f"ppk {_version()}")
    commands = parser.add_subparsers(dest="command", required=True, metavar="COMMAND")

    def command(name: str, purpose: str, **options: Any) -> argparse.ArgumentParser:
        description = f"{purpose.capitalize()}."
        parser.commands.append(
            commands.add_parser(name, help=purpose, description=description, **options)
        )
        return parser.commands[-1]

    demo = command("demo", "fit simulated data whose true effects are known, and write a report")
    demo.add_argument(
        "--rows", type=values.at_least(50), default=2000, metavar="N", help="default: 2000"
    )
    demo.add_argument(
        "--report", default="ppk-demo.html", metavar="OUT.html", help="default: ppk-demo.html"
    )
    _add_seed(demo)

    usage = "ppk fit DATA --outcome COL --treatment COL [options]"
    fit = command("fit", "estimate effects from a data file", usage=usage, epilog=_FIT_EXAMPLES)
    fit.add_argument("data", metavar="DATA", help=_DATA)
    _add_columns(fit.add_argument_group("columns"))
    results = fit.add_argument_group("results")
    _add_effects(results, default=None)
    results.add_argument("--model", metavar="OUT.ppk", help=_MODEL)
    results.add_argument(
        "--export", metavar="OUT.ppk", help="save a small model that has no training rows"
    )
    results.add_argument("--report", metavar="OUT.html", help="a self-contained page of findings")
    results.add_argument("--by", metavar="COL", help="also average the effect in each group of COL")
    results.add_argument("--json", action="store_true", help="print the summary as JSON")
    _add_wording(results)
    decisions = fit.add_argument_group("decisions")
    add = decisions.add_argument
    add("--lower-is-better", action="store_true", help="a fall in the outcome is the benefit")
    add("--lower-is-better-for", **_LIST, help="or a fall in these outcomes alone")
    _add_decisions(decisions)
    _add_model(fit.add_argument_group("model"))
    _add_reading(fit)
    running = _add_running(fit)
    _add_dtype(running)
    running.add_argument(
        "--distributed",
        action="store_true",
        help="share the fit among processes; implied under torchrun",
    )
    _add_timeout(running)

    usage = "ppk regress DATA --outcome COL [options]"
    purpose = "fit a plain regression, without a treatment"
    regress = command("regress", purpose, usage=usage, epilog=_REGRESS_EXAMPLES)
    regress.add_argument("data", metavar="DATA", help=_DATA)
    columns = regress.add_argument_group("columns")
    columns.add_argument("--outcome", **_ONE_COLUMN, help="empty where unknown")
    columns.add_argument("--weights", metavar="COL", help="how precise each row is")
    _add_covariates(columns)
    add = regress.add_argument_group("results").add_argument
    add("--predictions", dest="effects", type=values.output, metavar="OUT.csv", help=_EFFECTS)
    add("--model", metavar="OUT.ppk", help=_MODEL)
    _add_row_options(add)
    model = regress.add_argument_group("model")
    kernels = ["rbf", "matern12", "matern32", "matern52"]
    model.add_argument("--kernel", choices=kernels, help="default: matern12 plus matern52")
    families = ["gaussian", "binary", "nonnegative"]
    model.add_argument("--family", choices=families, help="the kind of outcome; default: gaussian")
    _add_sizes(model)
    _add_reading(regress)
    _add_dtype(_add_running(regress))

    usage = "ppk predict MODEL DATA [--effects OUT.csv] [options]"
    predict = command(
        "predict",
        "give effects or predictions for new rows from a saved model",
        usage=usage,
        epilog=_PREDICT_EXAMPLES,
    )
    predict.add_argument("model", metavar="MODEL", help=_SAVED)
    predict.add_argument("data", metavar="DATA", help=_DATA)
    results = predict.add_argument_group("results")
    _add_effects(results, "-", "--predictions")
    results.add_argument("--cost", metavar="C", help=f"{_COST}; C is {_COSTS}")
    results.add_argument("--outcome", metavar="NAME", help="one of the model's several outcomes")
    results.add_argument(
        "--elapsed",
        type=values.at_least(0),
        metavar="N",
        help="of a panel, the effect so many periods after the first; default: their average",
    )
    results.add_argument(
        "--curves",
        metavar="OUT.csv",
        help="of a model with events, write the rows' survival curves, or those of each --id",
    )
    _add_reading(predict)
    _add_timeout(_add_running(predict))

    usage = "ppk report MODEL [--report OUT.html] [options]"
    purpose = "write the report of a saved model"
    _add_report(command("report", purpose, usage=usage, epilog=_REPORT_EXAMPLES))

    usage = "ppk check MODEL DATA [options]"
    purpose = "judge a saved model on a new table: its drift, and what any outcomes show"
    _add_check(command("check", purpose, usage=usage, epilog=_CHECK_EXAMPLES))
    return parser


def _add_report(report: argparse.ArgumentParser) -> None:
    report.add_argument("model", metavar="MODEL", help="a file that --model wrote")
    results = report.add_argument_group("results")
    add = results.add_argument
    add("--report", metavar="OUT.html", help="default: the model's name, with .html")
    add("--by", metavar="COL", help="also average the effect in each group of this covariate")
    add("--outcome", metavar="NAME", help="one of the model's several outcomes")
    add("--contrast", nargs=2, metavar=("FROM", "TO"), help="the two arms or doses to compare")
    _add_wording(results)
    _add_decisions(report.add_argument_group("decisions"))
    _add_running(report)


def _add_wording(group: Any) -> None:
    group.add_argument("--title", metavar="TEXT", help="the report's heading")
    group.add_argument(
        "--label",
        action="append",
        default=[],
        type=values.assignment,
        metavar="NAME=TEXT",
        help="the report's words for a column or an arm; may be repeated",
    )


def _add_check(check: argparse.ArgumentParser) -> None:
    check.add_argument("model", metavar="MODEL", help=_SAVED)
    check.add_argument("data", metavar="DATA", help=_DATA)
    check.set_defaults(id=None)
    add = check.add_argument_group("columns").add_argument
    add("--outcome", metavar="COL", help="default: its name in the fit; or one of several")
    add("--treatment", metavar="COL", help="default: its name in the fit")
    add(
        "--propensity-score", metavar="COL|P", help="default: the model's if they fit, or estimated"
    )
    add("--weights", metavar="COL", help="sampling weights")
    add("--cluster", metavar="COL", help="what was sampled or assigned together")
    add("--instrument", metavar="COL", help="default: its name in the fit")
    add("--event", metavar="COL", help="needed if the model was fitted with one")
    add("--against", **_LIST, help="another model's effects: a column for each arm but the control")
    add("--rule", metavar="COL", help="each row's arm under another rule")
    add = check.add_argument_group("results").add_argument
    add("--contrast", nargs=2, metavar=("FROM", "TO"), help="the two arms or doses to compare")
    add("--cost", metavar="C", help=f"{_COST}; C is {_COSTS}")
    add("--json", action="store_true", help="print the results as JSON")
    add("--report", metavar="OUT.html", help="a self-contained page of the results")
    add(
        "--fail-on",
        choices=["drift", "checks", "any"],
        help="exit with status 3 if a column has drifted, a check has failed, or either",
    )
    _add_reading(check)
    _add_running(check)


def _add_columns(group: Any) -> None:
    add = group.add_argument
    add(
        "--outcome",
        action="append",
        required=True,
        metavar="COL",
        help="numbers, or yes and no; repeat it for several",
    )
    add("--treatment", **_ONE_COLUMN, help="two arms or more, or a dose")
    add(
        "--treatment-kind",
        choices=["auto", "arms", "dose"],
        default="auto",
        help="default: auto, which takes more than 10 numbers as a dose",
    )
    add("--control", metavar="VALUE", help="the arm or dose to compare the others with")
    add(
        "--treated", metavar="VALUE", help="the value that means treated, if not 1, yes or the like"
    )
    _add_covariates(group)
    add("--no-covariates", action="store_true", help="use none, as when no column is left")
    add("--randomized", action="store_true", help="the treatment was assigned at random")
    add(
        "--propensity-score",
        metavar="COL|P",
        help="each row's chance of treatment where it is known, or one for all, such as 0.5; "
        "for several arms, ARM=COL,ARM=P,...",
    )
    add("--strata", **_LIST, help="randomized within these, with the shares that the rows show")
    add("--weights", metavar="COL", help="sampling weights")
    add("--cluster", metavar="COL", help="what was sampled or assigned together, such as a school")
    add("--instrument", metavar="COL", help="what moves the outcome only through the treatment")
    add("--event", metavar="COL", help="the outcome is a time: 1 if it ended, and 0 if cut short")
    add(
        "--horizon",
        type=values.finite,
        metavar="TIME",
        help="with --event, count lifetimes up to this; default: by the follow-up",
    )
    add("--unit", metavar="COL", help="what a panel follows over time, such as a shop")
    add("--period", metavar="COL", help="with --unit, each row's period: a number or a date")
    add(
        "--effect-modifiers",
        **_LIST,
        help="let the effect depend on these alone; every covariate is still adjusted for",
    )


def _add_covariates(group: Any) -> None:
    add = group.add_argument
    add("--covariates", **_LIST, help="use only these; default: every column with no other role")
    add("--exclude", **_LIST, help="leave these out, as you must whatever the treatment can change")
    add("--categorical", **_LIST, help="read these as labels even if they look like numbers")


def _add_effects(group: Any, default: str | None, *aliases: str) -> None:
    add = group.add_argument
    add(
        "--effects", *aliases, type=values.output, default=default, metavar="OUT.csv", help=_EFFECTS
    )
    add("--outcomes", action="store_true", help="add each arm's expected outcome to the effects")
    add("--contrast", nargs=2, metavar=("FROM", "TO"), help="the two arms or doses to compare")
    _add_row_options(add)


def _add_row_options(add: Callable[..., Any]) -> None:
    add("--id", metavar="COL", help="copy this column to the file of rows")
    add(
        "--alpha",
        type=values.probability,
        default=0.05,
        metavar="A",
        help="default: 0.05, for 95%% intervals",
    )


def _add_decisions(group: Any) -> None:
    add = group.add_argument
    add("--policy", action="store_true", help="give a rule for whom to treat; the next 4 imply it")
    add("--cost", metavar="C", help=f"of treating a row, {_COSTS}")
    add(
        "--budget",
        type=values.probability,
        metavar="SHARE",
        help="the most rows to treat, such as 0.3",
    )
    add(
        "--depth",
        type=int,
        choices=range(1, 6),
        metavar="N",
        help="the rule's conditions in a row; default: 2",
    )
    add(
        "--min-leaf",
        type=values.finite,
        metavar="N",
        help="the fewest rows, or the least share, that a rule is for; default: 0.01",
    )
    add(
        "--benchmark",
        **_LIST,
        help="bound the effect under a hidden cause as strong as each of these covariates",
    )
    add("--times", type=values.finite, default=1, metavar="K", help="or K times as strong")


def _add_model(group: Any) -> None:
    add = group.add_argument
    add(
        "--family",
        action="append",
        type=values.choice_for(["auto", "gaussian", "binary", "nonnegative"]),
        metavar="[OUTCOME=]NAME",
        help="gaussian for any number, binary for yes/no, or nonnegative for counts and amounts; "
        "default: auto",
    )
    add(
        "--partition",
        **_LIST,
        help="what regions are cut on: auto (default), propensity, tree, or columns, among which "
        "may be propensity and prognosis",
    )
    add("--paper", action="store_true", help="the paper's model and grid search")
    _add_sizes(group)
    add("--optimizer", choices=["lbfgs", "grid"], help="default: lbfgs, or grid with --paper")
    add("--grid", choices=["lengthscale", "gamma"], help="what the paper's grid is over")
    add(
        "--standardize-outcome",
        action=argparse.BooleanOptionalAction,
        help="default: on, or off with --paper",
    )
    _add_seed(group)


def _add_sizes(group: Any) -> None:
    add = group.add_argument
    for flag, least, metavar, purpose in (
        ("--regions", 1, "K", ""),
        ("--boundary-points", 0, "B", "for each boundary; "),
        ("--inducing-points", 1, "R", "for the shared trend; "),
    ):
        count = values.at_least(least, auto=True)
        add(flag, type=count, default="auto", metavar=metavar, help=f"{purpose}default: auto")
    add("--max-iter", type=values.at_least(1, auto=True), metavar="N", help="the most L-BFGS steps")


def _add_seed(group: Any) -> None:
    group.add_argument("--seed", type=values.at_least(0), default=0, metavar="N", help="default: 0")


def _add_reading(parser: argparse.ArgumentParser) -> None:
    add = parser.add_argument_group(
        "reading the file", "Needed only where a file is ambiguous."
    ).add_argument
    add("--sheet", metavar="NAME", help="a workbook's sheet")
    add(
        "--header-line", type=values.at_least(1), metavar="N", help="the line with the column names"
    )
    add("--encoding", metavar="NAME", help="such as cp1250 or shift-jis")
    add("--delimiter", type=values.delimiter, metavar="CHAR", help="one character, or tab or space")
    add("--decimal", type=values.decimal, metavar="{point,comma}", help="the decimal mark in 1,234")
    add("--date-order", choices=["dmy", "mdy"], help="the order in 01/02/2024")
    add("--missing", **_LIST, help="more spellings of missing, as in --missing=-99,refused")


def _add_running(parser: argparse.ArgumentParser) -> Any:
    group = parser.add_argument_group("running")
    group.add_argument("--device", metavar="NAME", help="cpu (default), cuda or cuda:N")
    group.add_argument("--memory-budget", metavar="SIZE", help="working memory, such as 2GB")
    group.add_argument(
        "--verbose",
        action=argparse.BooleanOptionalAction,
        help="show progress; default: for long work",
    )
    return group


def _add_timeout(group: Any) -> None:
    group.add_argument(
        "--timeout",
        type=values.at_least(1),
        metavar="SECONDS",
        help="how long a process waits for the others; default: 1800",
    )


def _add_dtype(group: Any) -> None:
    group.add_argument("--dtype", choices=["float64", "float32"], help="default: float64")


def _version() -> str:
    try:
        return metadata.version("ppk-torch")
    except metadata.PackageNotFoundError:
        return "(not installed)"
