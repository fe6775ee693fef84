"""Arguments and groups of flags that several commands share."""

import inspect
import re
from collections.abc import Callable, Iterable
from dataclasses import replace
from functools import wraps
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ..common.errors import InputError
from ..common.tables import ReadOptions
from .output import tell

__all__ = [
    "ALARM_STATUS",
    "Alpha",
    "Bounds",
    "FailOnAlarm",
    "Groups",
    "OutFolder",
    "PeriodLength",
    "RowsPerPerson",
    "Runtime",
    "Seed",
    "SiteFiles",
    "bounds_of",
    "class_levels",
    "dated_flags",
    "grouped",
    "known_flags",
    "level_flags",
    "method_flags",
    "model_flags",
    "name_list",
    "number_list",
    "output_flags",
    "person_cap",
    "privacy_flags",
    "reading_flags",
    "score_flags",
]

ALARM_STATUS = 3  # an error is 1, and a wrong flag 2
_ROWS_PER_PERSON = 3
_MODEL = "The model's columns"
_CLASS_LEVEL = re.compile(r"\s*(.+?)\s*=\s*(\d*\.?\d+(?:[eE]-?\d+)?)\s*(?:,|$)", re.S)


def _in(panel: str, text: str, *names: str, **more: Any) -> Any:
    return Option(*names, help=text, rich_help_panel=panel, **more)


SiteFiles = Annotated[
    list[Path],
    Argument(metavar="FILE...", help="One table with a site column, or one table for each site."),
]
OutFolder = Annotated[Path, Option(metavar="DIR", help="The folder to write to.")]


def _query_large_alpha(alpha: float) -> float:
    if 0.5 < alpha < 1:
        tell(f"warning: --alpha {alpha:g} asks for only {100 - 100 * alpha:.4g}% coverage")
    return alpha


Alpha = Annotated[
    float, Option(help="The share of cases that may be missed.", callback=_query_large_alpha)
]
Bounds = Annotated[
    str | None,
    _in("Score", "Clip intervals to what the target can be, such as 0,inf.", metavar="LOW,HIGH"),
]
Groups = Annotated[
    list[str] | None,
    _in("Cut-offs and groups", "The agreed values of --group-column.", metavar="A,B"),
]
PeriodLength = Annotated[str | None, _in("Periods", "week, month (the default), quarter or year.")]
FailOnAlarm = Annotated[
    bool, _in("Periods", f"Exit with {ALARM_STATUS} on an alarm.", "--fail-on-alarm")
]
Seed = Annotated[
    int | None,
    Option(help="Make the run repeatable. Seeded noise is for trials: it is not private."),
]
Runtime = Annotated[
    str, Option(help="inprocess; or, with real keys and ledgers, grpc, superlink or files.")
]
RowsPerPerson = Annotated[
    int | None,
    _in(
        "Privacy",
        f"With --person-column: the most rows used of one person ({_ROWS_PER_PERSON} by default). "
        "The noise grows in proportion.",
    ),
]


def grouped(**groups: Callable[..., Any]) -> Callable[[Callable[..., Any]], Callable[..., Any]]:
    """Replace each named parameter of a command by the flags of the function that builds it.

    A flag that several of them declare goes to each, and the first declaration is the one shown.
    """

    def decorate(command: Callable[..., Any]) -> Callable[..., Any]:
        flags = {name: inspect.signature(build).parameters for name, build in groups.items()}

        @wraps(command)
        def run(**given: Any) -> Any:
            built = {n: groups[n](**{flag: given[flag] for flag in flags[n]}) for n in groups}
            return command(**{p.name: given[p.name] for p in own}, **built)

        own = [p for name, p in inspect.signature(command).parameters.items() if name not in groups]
        first: dict[str, inspect.Parameter] = {}
        for flag in (*own, *(flag for group in flags.values() for flag in group.values())):
            first.setdefault(flag.name, flag)
        every = first.values()
        signature = inspect.Signature([p.replace(kind=p.KEYWORD_ONLY) for p in every])
        vars(run)["__signature__"] = signature
        run.__annotations__ = {p.name: p.annotation for p in every}
        return run

    return decorate


def reading_flags(
    label_column: Annotated[str | None, _in("Files", "If it is not called label.")] = None,
    target_column: Annotated[str | None, _in("Files", "If it is not called target.")] = None,
    site_column: Annotated[str | None, _in("Files", "If it is not called site.")] = None,
    person_column: Annotated[
        str | None, _in("Files", "Names each row's person, so that privacy covers people.")
    ] = None,
    encoding: Annotated[str | None, _in("Files", "Such as cp1252. Detected if omitted.")] = None,
    delimiter: Annotated[str | None, _in("Files", "Such as ; or tab. Detected if omitted.")] = None,
    decimal: Annotated[str | None, _in("Files", "point or comma. Detected if omitted.")] = None,
    sheet: Annotated[str | None, _in("Files", "The sheet of a workbook.")] = None,
) -> ReadOptions:
    return ReadOptions(
        label=label_column,
        site=site_column,
        target=target_column,
        person=person_column,
        encoding=encoding,
        delimiter=delimiter,
        decimal=decimal,
        sheet=sheet,
    )


@grouped(reading=reading_flags)
def model_flags(
    *,
    probability_columns: Annotated[
        str | None,
        _in(_MODEL, "A pattern such as 'score_*', a list of COLUMN=CLASS, or a column of vectors."),
    ] = None,
    classes: Annotated[
        list[str] | None, _in(_MODEL, "The classes, in a vector's order.", metavar="A,B")
    ] = None,
    risk_column: Annotated[
        str | None, _in(_MODEL, "Holds the probability of --positive, for two classes.")
    ] = None,
    positive: Annotated[
        str | None, _in(_MODEL, "The class of a risk, and the one to catch.", metavar="CLASS")
    ] = None,
    logits: Annotated[
        bool | None, _in(_MODEL, "Apply a softmax, or to a lone column a sigmoid.")
    ] = None,
    percent: Annotated[
        bool | None, _in(_MODEL, "The risk is in percent. By default its header says.")
    ] = None,
    prediction_column: Annotated[str | None, _in(_MODEL, "If it is not called prediction.")] = None,
    lower_column: Annotated[str | None, _in(_MODEL, "If it is not called lower.")] = None,
    upper_column: Annotated[str | None, _in(_MODEL, "If it is not called upper.")] = None,
    reading: ReadOptions,
) -> ReadOptions:
    """The flags for a table of a model's outputs."""
    lone = probability_columns and not {*"*,="} & {*probability_columns}
    if lone and positive and not (classes or risk_column):
        probability_columns, risk_column = None, probability_columns
    return replace(
        reading,
        probabilities=probability_columns,
        classes=tuple(name_list(classes)) or None,
        risk=risk_column,
        positive=positive,
        logits=logits,
        percent=percent,
        prediction=prediction_column,
        lower=lower_column,
        upper=upper_column,
    )


@grouped(reading=model_flags)
def output_flags(
    *,
    group_column: Annotated[
        str | None, _in("Cut-offs and groups", "Give coverage within each of its values.")
    ] = None,
    reading: ReadOptions,
) -> ReadOptions:
    """The flags for a table of a model's outputs, whose cases may be in groups."""
    return replace(reading, group=group_column)


@grouped(reading=output_flags)
def dated_flags(
    *,
    time_column: Annotated[str | None, _in("Periods", "Holds each row's date.")] = None,
    date_order: Annotated[
        str | None, _in("Periods", "dmy or mdy, for dates such as 03/04/2025.")
    ] = None,
    reading: ReadOptions,
) -> ReadOptions:
    """The flags for a table of a model's outputs over time."""
    return replace(reading, time=time_column, date_order=date_order)


def level_flags(
    sensitivity: Annotated[
        float | None,
        _in("Cut-offs and groups", "Find a cut-off that catches this share of --positive."),
    ] = None,
    specificity: Annotated[
        float | None,
        _in("Cut-offs and groups", "Add a cut-off to rule in, which spares this share of others."),
    ] = None,
    class_alpha: Annotated[
        list[str] | None,
        _in("Cut-offs and groups", "One class's own α; may be repeated.", metavar="CLASS=ALPHA"),
    ] = None,
) -> dict[str, Any]:
    return dict(locals()) | {"class_alpha": class_levels(class_alpha or [])}


def class_levels(texts: list[str]) -> dict[str, float]:
    """Parse CLASS=ALPHA."""
    return _by_class(texts, "--class-alpha", "CLASS=ALPHA, such as died=0.05", "levels")


def _by_class(texts: list[str], flag: str, form: str, what: str) -> dict[str, float]:
    """Parse CLASS=NUMBER, several with commas between them. A class's name may hold , or =."""
    numbers: dict[str, float] = {}
    for text in texts:
        if _CLASS_LEVEL.sub("", text) or not text:
            raise InputError(f"{flag} takes {form}, not {text!r}")
        for name, number in _CLASS_LEVEL.findall(text):
            if numbers.setdefault(name, float(number)) != float(number):
                raise InputError(f"{flag} gives {name!r} two {what}")
    return numbers


def known_flags(
    training_mix: Annotated[
        str | None,
        _in(
            "Method",
            "With --adapt: each class's share or count in the model's training rows, or uniform.",
            metavar="CLASS=SHARE,...",
        ),
    ] = None,
    bounds: Bounds = None,
) -> dict[str, Any]:
    """What the user knows of the model and its target."""
    mix: Any = training_mix
    if training_mix is not None and training_mix != "uniform":
        form = "CLASS=SHARE for every class, such as died=0.07,lived=0.93, or the word uniform"
        mix = _by_class([training_mix], "--training-mix", form, "shares")
    return {"training_mix": mix, "bounds": bounds_of(bounds)}


def bounds_of(text: str | None) -> tuple[float, float] | None:
    """Parse LOW,HIGH."""
    if (ends := number_list(text, "--bounds")) is None:
        return None
    if len(ends) != 2 or not ends[0] < ends[1]:
        raise InputError(f"--bounds takes LOW,HIGH, such as 0,100 or 0,inf, not {text!r}")
    return ends[0], ends[1]


def privacy_flags(
    epsilon: Annotated[
        float, _in("Privacy", "What the run costs each site; inf for no noise.")
    ] = 1,
    delta: Annotated[float, _in("Privacy", "The δ of (ε, δ).")] = 1e-6,
    aggregation: Annotated[
        str | None, _in("Privacy", "secure (the default with three or more sites) or plain.")
    ] = None,
    colluders: Annotated[int, _in("Privacy", "How many sites may side with the server.")] = 1,
) -> dict[str, Any]:
    return dict(locals())


def method_flags(
    method: Annotated[
        str,
        _in(
            "Method",
            "auto, histogram or dp-fedavg; or a baseline: local, pooled, weighted, fcp, fedcp-qq.",
        ),
    ] = "auto",
    adapt: Annotated[
        bool, _in("Method", "Fit the model to each site, for sharper results.", "--adapt")
    ] = False,
    class_conditional: Annotated[
        bool, _in("Method", "Cover each class, not only all together.", "--class-conditional")
    ] = False,
    guarantee: Annotated[str, _in("Method", "approximate or high-probability.")] = "approximate",
    beta: Annotated[float, _in("Method", "The chance that a high-probability run fails.")] = 0.1,
    rounds: Annotated[
        int | None, _in("Method", "Of dp-fedavg (30; adapted, 24), or of histogram (1 or 2).")
    ] = None,
    local_steps: Annotated[int, _in("Method", "In each round of dp-fedavg.")] = 1,
    finish: Annotated[
        bool, _in("Method", "Combine dp-fedavg's threshold with the site's own rows.", "--finish")
    ] = False,
    bins: Annotated[int | None, _in("Method", "Score bins of the histogram.")] = None,
) -> dict[str, Any]:
    return dict(locals())


def score_flags(
    score: Annotated[
        str | None,
        _in("Score", "lac, aps or raps; for regression, absolute or cqr. Follows the columns."),
    ] = None,
    randomize: Annotated[bool, _in("Score", "Randomise aps or raps.", "--randomize")] = False,
    raps_penalty: Annotated[float, _in("Score", "For each rank past the free ones.")] = 0.01,
    raps_free_ranks: Annotated[int, _in("Score", "The ranks that raps does not penalise.")] = 2,
    score_range: Annotated[
        str | None, _in("Score", "Regression: the public range of the scores, as LOW,HIGH.")
    ] = None,
    target_edges: Annotated[
        str | None, _in("Score", "Regression: public bin edges of the target, as A,B,C.")
    ] = None,
) -> dict[str, Any]:
    return dict(locals()) | {
        "score_range": number_list(score_range, "--score-range"),
        "target_edges": number_list(target_edges, "--target-edges"),
    }


def name_list(given: Iterable[str] | None) -> list[str]:
    """Join the values of a flag that may be repeated, and that may hold commas."""
    return [name.strip() for text in given or () for name in text.split(",") if name.strip()]


def number_list(text: str | None, flag: str) -> list[float] | None:
    """Parse numbers that commas separate."""
    try:
        return None if text is None else [float(part) for part in text.split(",") if part.strip()]
    except ValueError:
        raise InputError(f"{flag} takes numbers with commas between them, not {text!r}") from None


def person_cap(rows_per_person: int | None, reading: ReadOptions) -> int:
    """Return the most rows that one protected unit may hold."""
    if rows_per_person is None:
        return 1 if reading.person is None else _ROWS_PER_PERSON
    if reading.person is None:
        raise InputError("--rows-per-person needs --person-column")
    return rows_per_person
