"""A user's table, and the checks that turn it into rows under internal names."""

from __future__ import annotations

import logging
import math
import unicodedata
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass

from hanova_spark.core.cells import STATISTICS, frequency, n, rows, ss, y
from hanova_spark.core.errors import HanovaError, counted, suggest
from hanova_spark.core.expr import Expr, apply, as_expr, column, where
from hanova_spark.core.options import Options
from hanova_spark.core.protocol import Frame

log = logging.getLogger(__name__)


@dataclass(frozen=True)
class Table:
    """The frame's columns are ``input_columns``, so that no name of the user's needs quoting."""

    names: tuple[str, ...]
    frame: Frame
    order: tuple[str, ...] = ()  # further columns of the frame, which sort it into input order

    def extended(self, frame: Frame, columns: Sequence[tuple[str, Expr]], cure: str) -> Table:
        """This table's columns, as they are in ``frame``, followed by new ones."""
        taken = {fold(name): name for name in self.names}
        for name, _ in columns:
            if fold(name) in taken:
                raise HanovaError(
                    f"The output would have two columns named {taken[fold(name)]!r}. {cure}"
                )
            taken[fold(name)] = name
        names = (*self.names, *(name for name, _ in columns))
        own = input_columns(len(names))
        added = {own[len(self.names) + i]: value for i, (_, value) in enumerate(columns)}
        return Table(names, frame.assign(**added).select(*own, *self.order), self.order)

    def matches(self, name: str) -> list[str]:
        """The columns with this name or, failing that, with it in another letter case."""
        own = input_columns(len(self.names))
        exact = [own[i] for i, other in enumerate(self.names) if other == name]
        return exact or [own[i] for i, other in enumerate(self.names) if fold(other) == fold(name)]

    def find(self, name: str) -> str:
        found = self.matches(name)
        if not found:
            raise HanovaError(f"The input has no column {name!r}. {suggest(name, self.names)}")
        if len(found) > 1:
            raise HanovaError(f"The input has {len(found)} columns named {name!r}. Rename them.")
        if self.frame.is_nested(found[0]):
            raise HanovaError(f"The column {name!r} holds lists or records. Flatten it first.")
        return found[0]

    def read(self, labels: Mapping[str, str], numbers: Mapping[str, str | None]) -> Frame:
        """The frame with labels and numbers added. A mapping goes from new name to the user's."""
        as_labels = {own: self.find(name) for own, name in labels.items()}
        as_numbers = {own: self.find(name) for own, name in numbers.items() if name is not None}
        return self.frame.with_labels(**as_labels).with_numbers(**as_numbers)

    def advice(self, bad_response: object) -> str:
        """What else may cure a bad value of the response, for a table that has reading options."""
        return ""


@dataclass(frozen=True)
class RowCounts:
    used: int
    missing_response: int
    zero_weight: int


def input_columns(count: int) -> list[str]:
    return [f"input_{position}" for position in range(count)]


def fold(name: str) -> str:
    return unicodedata.normalize("NFC", name).strip().casefold()


def label_sources(options: Options, with_unit: bool = True) -> dict[str, str]:
    sources = {own: name for name, own in options.factor_columns.items()}
    return sources | {"unit": options.unit} if with_unit and options.unit else sources


def read_rows(table: Table, options: Options, reused: bool = False) -> tuple[Frame, RowCounts]:
    """The rows that count, each as a cell of its own. ``reused`` keeps them, to be read once."""
    labels = label_sources(options)
    numbers = {
        "y": options.response,
        "n": options.weight,
        "frequency": options.frequency,
        "variance": options.variance,
        "known_noise": options.rating_variance_column,
    }
    unchecked = table.read(labels, numbers)
    if options.weight is None:
        unchecked = unchecked.assign(n=1.0)
    frame = unchecked.select(*labels, *(own for own in numbers if own in unchecked.columns))
    if reused:
        frame = frame.cached()

    def example(name: str, is_bad: Expr) -> object:
        source = table.find(name)
        found = unchecked.where(is_bad).select(source).limit(1).records()
        return found[0][source] if found else None

    counts = _check(frame, options, example, table)
    if counts.missing_response:
        left_out = counted(counts.missing_response, "row")
        log.warning("Left out %s with no value in column %r.", left_out, options.response)

    frame = frame.where(_counts(options)).assign(rows=1.0, ss=0.0)
    extras = []
    if options.variance is not None:
        frame = frame.assign(rows=n, ss=where(n > 1, (n - 1) * column("variance"), 0.0))
    if options.frequency is not None:
        frame = frame.assign(n=frequency * n, rows=frequency * rows, ss=frequency * ss)
        extras.append("frequency")
    if options.rating_variance_column is not None:
        frame = frame.assign(known_noise=n * column("known_noise"))
        extras.append("known_noise")
    return frame.select(*labels, *STATISTICS, *extras), counts


def _answered(options: Options) -> Expr:
    has_response = 1 - y.is_missing()
    return has_response if options.frequency is None else has_response * (1 - frequency.equals(0))


def _copies(options: Options) -> Expr:
    """How many rows each stands for. A frequency that is missing or out of range counts as 1."""
    if options.frequency is None:
        return as_expr(1.0)
    return where((frequency > -1) * (frequency < 2**53), frequency, 1.0)


def _counts(options: Options) -> Expr:
    return _answered(options) * (1 - n.equals(0))


def _faults(options: Options) -> list[tuple[str | None, str, Expr]]:
    """Each column's name, what its values must be, and where they are not."""

    def outside(value: Expr, least: float) -> Expr:
        return 1 - (value < math.inf) * (1 - (value < least))

    variance, known_noise = column("variance"), column("known_noise")
    answered, counts = _answered(options), _counts(options)
    is_whole = apply("floor", _copies(options)).equals(frequency)
    faults = [
        (options.frequency, "a whole number, 0 or more", answered * (1 - is_whole)),
        (options.response, "a finite number, or empty", counts * abs(y).equals(math.inf)),
        (options.weight, "a finite number, 0 or more", answered * outside(n, 0)),
        (options.variance, "a finite number, 0 or more", counts * (n > 1) * outside(variance, 0)),
        (
            options.rating_variance_column,
            "a positive number",
            counts * outside(known_noise, 1e-300),
        ),
    ]
    if options.variance is not None:
        faults.append((options.weight, "a count, with --variance", counts * (n < 1)))
    return faults


def _check(
    frame: Frame, options: Options, example: Callable[[str, Expr], object], table: Table
) -> RowCounts:
    faults = [(name, rule, bad) for name, rule, bad in _faults(options) if name is not None]
    copies = _copies(options)
    tally = {
        "everything": copies,
        "answered": copies * _answered(options),
        "used": copies * _counts(options),
    }
    totals = frame.totals(**tally, **{f"bad_{i}": bad for i, (_, _, bad) in enumerate(faults)})
    for i, (name, rule, bad) in enumerate(faults):
        if count := totals[f"bad_{i}"]:
            value = example(name, bad)
            shown = "an empty value" if value is None or value == "" else repr(value)
            advice = table.advice(value) if name == options.response else ""
            raise HanovaError(
                f"The column {name!r} has {counted(count, 'bad value')}, such as {shown}. "
                f"Each must be {rule}. Correct or remove those rows. {advice}".rstrip()
            )
    everything, answered, used = (round(totals[name]) for name in tally)
    if everything == 0:
        whose = "" if options.frequency is None else f" whose {options.frequency!r} is above 0"
        raise HanovaError(f"The input has no rows{whose}.")
    if used == 0:
        raise HanovaError(
            f"The input has no rows to use: of {everything:,}, {everything - answered:,} have no "
            f"value in column {options.response!r} and {answered:,} have a weight of zero."
        )
    return RowCounts(used, everything - answered, answered - used)
