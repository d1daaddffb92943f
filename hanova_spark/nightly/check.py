"""Holding a day's rows against the published model.

One day hardly moves a model with months of history, so the gate cannot see a bad one. A change
stops a day only if it is both beyond chance and large: on a large day any shift is beyond chance,
and on a small day a large one may be luck.
"""

from __future__ import annotations

import datetime as dt
import logging
import math
from collections.abc import Iterator, Mapping
from dataclasses import dataclass
from itertools import pairwise
from statistics import median, median_low
from typing import TYPE_CHECKING, Any

from hanova_spark.core.cells import n, rows
from hanova_spark.core.errors import Rejected, counted
from hanova_spark.core.expr import column, has_label
from hanova_spark.core.labels import MISSING
from hanova_spark.core.passes import named_pass
from hanova_spark.core.protocol import Frame
from hanova_spark.core.table import Table
from hanova_spark.model.fitted import Model
from hanova_spark.model.questions.positions import is_near, with_positions
from hanova_spark.model.questions.surprises import (
    RESULTS,
    NewRows,
    most_surprising_first,
    shift,
    z,
)
from hanova_spark.nightly.history import LEAST_DAYS, History, remember
from hanova_spark.nightly.limits import Limits

if TYPE_CHECKING:
    from pyspark.sql import SparkSession

log = logging.getLogger(__name__)

LISTED, NAMED = 10, 3  # surprises in the JSON, and surprises or labels in the message
USUAL_STEPS = 5  # median steps from day to day, which are 4.8 standard deviations of a normal
LEAST_ROWS_FOR_SPREAD = 100
LEAST_SHARE_OF_CELLS = 0.25  # of their spread; rows that are means have next to no noise
LABELS_OF_A_DAY = 2  # at most, of a factor such as the month
CALENDAR = "%Y %m %d %j %u %w %U %W %V %a %A %b %B %Y-%m %Y%m %Y-%m-%d %Y%m%d %G-W%V"

Problem = tuple[str, str]  # the key of the limit that was passed, and a sentence


def check_day(
    model: Model,
    table: Table,
    date: dt.date,
    limits: Limits,
    work: str,
    spark: SparkSession | None,
    counts: Mapping[str, int],
) -> dict[str, Any]:
    """The counts of rows and the findings, which a ``Rejected`` has too."""
    day = _Day.of(
        model, table, date, limits, History.before(date, limits.history_days, work, spark)
    )
    problems = list(day.problems())
    top = day.top_surprises()
    is_accepted = bool(problems) and date in limits.accept_days
    findings = {
        **counts,
        **{name: day.whole[name] for name in RESULTS},
        "problems": [{"limit": key, "message": text} for key, text in problems],
        "accepted": is_accepted,
        "surprises": top,
    }
    said = " ".join(text for _, text in problems)
    if is_accepted:
        log.warning("%s is accepted, since accept_days lists it. %s", date, said)
    elif problems:
        keys = " and ".join(dict.fromkeys(key for key, _ in problems))
        named = "; ".join(map(_described, top[:NAMED]))
        raise Rejected(
            f"The check stopped {date}. {said} The top surprises are: {named}. Nothing was "
            f"published. If the day is right, add {date} to accept_days in the job file, and run "
            f"it again. If such days are usual, raise {keys}.",
            findings,
        )
    remember(day.figures(), date, work, spark)
    return findings


@dataclass(frozen=True)
class _Factor:
    """A factor's levels in the day's rows. ``known`` is missing for those that are new."""

    name: str
    levels: Frame
    count: float
    blank: float  # these four are shares of rows
    new: float
    blank_in_model: float
    lone_in_model: float  # of levels with one row, which is Good and Turing's chance of a new one

    @classmethod
    def of(cls, model: Model, groups: Frame, name: str) -> _Factor:
        label = model.summary.options.factors.columns[name]
        known, is_blank = column("known"), has_label("level", MISSING)
        old = model.tables["cells"].sum_by([label], known=rows).assign(level=column(label))
        before = old.totals(all=known, blank=known * is_blank, lone=known * (known < 1.5))
        levels = groups.where(has_label("factor", name))
        size = model.summary.factor_levels[name]
        levels = levels.join(levels.fetch(old.select("level", "known")), ["level"], size)
        is_new = known.is_missing() * (1 - is_blank)
        factor = model.summary.options.factors.sorted.index(name)
        if factor in model.summary.options.spec.ordered_factors:  # its next value is no surprise
            levels = levels.assign(**{label: column("level")}).materialised()
            levels = with_positions(model.moved_to(levels), levels, factor)
            is_new *= 1 - is_near(factor)
        levels = levels.assign(is_new=is_new).materialised()
        now = levels.totals(count=1.0, all=rows, blank=rows * is_blank, new=rows * column("is_new"))
        shares = [now[k] / now["all"] for k in ("blank", "new")]
        shares += [before[k] / before["all"] for k in ("blank", "lone")]
        return cls(name, levels, now["count"], *shares)

    def commonest(self, levels: Frame) -> list[str]:
        ranked = levels.assign(rarity=0 - rows).sorted("rarity", "level").select("level")
        return [row["level"] for row in ranked.limit(NAMED).records()]


@dataclass(frozen=True)
class _Day:
    model: Model
    date: dt.date
    limits: Limits
    history: History
    groups: Frame  # the levels of each factor
    whole: Mapping[str, float]  # the group of all the rows
    factors: list[_Factor]
    variance_of_cells: float

    @classmethod
    def of(
        cls, model: Model, table: Table, date: dt.date, limits: Limits, history: History
    ) -> _Day:
        summary = model.summary
        with named_pass("hold the day against the model", table.frame):
            new = NewRows.of(model, table, summary.options.roles, (), is_lazy=False)
            groups = new.by_level(with_whole=True).materialised()
        is_whole = has_label("factor", "")
        (whole,) = groups.where(is_whole).records()
        factors = [_Factor.of(model, groups, name) for name in summary.options.factors]
        distance = column("estimate") - summary.grand_mean
        sums = model.tables["cells"].totals(n=n, squares=n * distance**2)
        levels = groups.where(1 - is_whole)
        return cls(
            model, date, limits, history, levels, whole, factors, sums["squares"] / sums["n"]
        )

    def figures(self) -> dict[str, float]:
        # The part of the shift that noise explains says nothing of how days differ.
        kept = math.sqrt(1 - 1 / max(self.whole["z"] ** 2, 1.0))
        figures = {"shift": kept * self.whole["link_shift"]}
        for factor in self.factors:
            found = {"levels": factor.count, "blank": factor.blank, "new": factor.new}
            figures |= {f"{key} of {factor.name}": value for key, value in found.items()}
        return figures

    def top_surprises(self) -> list[dict[str, Any]]:
        keys = ["factor", "level"]
        return (
            most_surprising_first(self.groups, keys).select(*keys, *RESULTS).limit(LISTED).records()
        )

    def problems(self) -> Iterator[Problem]:
        of_response = [*self._jump(), *self._spread()]
        yield from of_response
        for factor in self.factors:
            yield from self._changed_labels(factor)
            if not of_response:
                yield from self._jumped_levels(factor)

    @property
    def _response(self) -> str:
        return repr(self.model.summary.options.roles.response)

    @property
    def _row_variance(self) -> float:
        return self.whole["row_noise"] / self.whole["n"]

    def _allowed_shift(self) -> tuple[str, float]:
        """The key that sets it, and its size on the link scale."""
        if self.model.summary.family.is_linear:
            variance = max(self._row_variance, LEAST_SHARE_OF_CELLS**2 * self.variance_of_cells)
            key, size = "max_mean_shift", self.limits.max_mean_shift * math.sqrt(variance)
        else:
            key, size = "max_rate_ratio", math.log(self.limits.max_rate_ratio)
        if shifts := self.history.of("shift"):
            # Unlike distances from the median, steps are not inflated by a lasting change.
            steps = [abs(later - earlier) for earlier, later in pairwise(shifts)]
            size = max(size, USUAL_STEPS * median_low(steps))
        return key, size

    def _jump(self) -> Iterator[Problem]:
        whole, family = self.whole, self.model.summary.family
        key, allowed = self._allowed_shift()
        if abs(whole["z"]) <= self.limits.max_z:
            return
        found = f"{whole['observed']:.4g}, where the model expected {whole['expected']:.4g}"
        found += f" (z = {whole['z']:.1f})"
        if not family.is_linear and whole["observed"] in (0, family.most):
            what = family.extreme(whole["observed"])
            yield "max_z", f"{self._response} has {what}: its {family.noun} is {found}."
            return
        # After a lasting change, the model takes long to follow. The latest days show it.
        latest = median(self.history.of("shift")[-LEAST_DAYS:] or [0.0])
        if min(abs(whole["link_shift"] - centre) for centre in (0.0, latest)) <= allowed:
            return
        if family.is_linear:
            size = f"a shift of {abs(whole['link_shift']):.3g}, and the limit is {allowed:.3g}"
        else:
            ratio, limit = math.exp(abs(whole["link_shift"])), math.exp(allowed)
            scale = family.scale.removeprefix("log ")
            size = f"a factor of {ratio:.3g} in the {scale}, and the limit is {limit:.3g}"
        yield key, f"The {family.mean_name.lower()} of {self._response} is {found}. That is {size}."

    def _spread(self) -> Iterator[Problem]:
        """A constant, or another unit, need not move a mean that is near 0."""
        whole, summary = self.whole, self.model.summary
        if not summary.family.is_linear or whole["rows"] < LEAST_ROWS_FOR_SPREAD:
            return

        def variance(squares: str, mean: str) -> float:
            return max(whole[squares] / whole["n"] - (whole[mean] - summary.grand_mean) ** 2, 0.0)

        found = math.sqrt(variance("squares", "observed"))
        expected = math.sqrt(self._row_variance + variance("predicted_squares", "expected"))
        limit = self.limits.max_spread_ratio
        # New levels differ as the old ones do, though their predictions are alike.
        if found > limit * math.sqrt(expected**2 + self.variance_of_cells):
            cause = f"That is {found / expected:.2g} times as much. Has its unit changed?"
        elif found < math.sqrt(self._row_variance) / limit and summary.noise_variance != 0:
            cause = "Has it been filled with one value, or has its unit changed?"
        else:
            return
        found = 0.0 if found < 1e-6 * expected else found
        sizes = f"{found:.3g}, where the model expected {expected:.3g}"
        yield "max_spread_ratio", f"The standard deviation of {self._response} is {sizes}. {cause}"

    def _changed_labels(self, factor: _Factor) -> Iterator[Problem]:
        key, name = "max_changed_share", factor.name
        usual_blank = self._usual(f"blank of {name}", factor.blank_in_model)
        usual_new = self._usual(f"new of {name}", factor.lone_in_model)
        # Only earlier days tell a filled column from one like the weather, which a day shares.
        fewest = min(self.history.of(f"levels of {name}"), default=1)
        if self._has_risen(factor.blank, usual_blank):
            shares = f"{factor.blank:.0%} of the rows, where {usual_blank:.0%} is usual"
            yield key, f"The factor {name!r} is blank in {shares}."
        elif self._has_risen(factor.new, usual_new):
            labels = factor.commonest(factor.levels.where(column("is_new")))
            if factor.count > LABELS_OF_A_DAY or not set(labels) <= _calendar_labels(self.date):
                shares = f"{factor.new:.0%} of the rows, where {usual_new:.0%} is usual"
                new, old = (", ".join(map(repr, each)) for each in (labels, self._known(name)))
                examples = f"It has {new}; the model has {old}."
                yield key, f"The factor {name!r} has new labels in {shares}. {examples}"
        elif factor.count == 1 and fewest > LABELS_OF_A_DAY and self._has_risen(1.0, 1 / fewest):
            (label,) = factor.commonest(factor.levels)
            before = f"each earlier day had at least {counted(fewest, 'label')}"
            yield key, f"The factor {name!r} is {label!r} in every row, though {before}."

    def _jumped_levels(self, factor: _Factor) -> Iterator[Problem]:
        """Levels that swapped their labels, or an outage of some, may leave the mean as it was."""
        key, allowed = self._allowed_shift()
        apart = abs(shift - self.whole["link_shift"])
        has_jumped = (abs(z) > self.limits.max_z) * (apart > allowed) * (abs(shift) > allowed)
        sums = factor.levels.totals(n=n * has_jumped, count=has_jumped)
        if (share := sums["n"] / self.whole["n"]) > self.limits.max_changed_share:
            labels = ", ".join(map(repr, factor.commonest(factor.levels.where(has_jumped))))
            levels = f"{counted(sums['count'], 'level')} of {factor.name!r}, such as {labels}"
            yield key, f"{self._response} has jumped in {levels}, which is {share:.0%} of the day."

    def _usual(self, figure: str, in_model: float) -> float:
        return max(in_model, median(self.history.of(figure) or [0.0]))

    def _has_risen(self, share: float, usual: float) -> bool:
        """The limit is a share of the rows that are not usually so."""
        middle = (share + usual) / 2
        std_error = math.sqrt(max(middle * (1 - middle), 0.0) / self.whole["rows"])
        least = max(self.limits.max_changed_share * (1 - usual), self.limits.max_z * std_error)
        return share - usual > least

    def _known(self, name: str) -> list[str]:
        factors = self.model.summary.options.factors
        label = factors.columns[name]
        levels = self.model.levels(factors.sorted.index(name)).assign(rarity=0 - n)
        return [row[label] for row in levels.sorted("rarity", label).limit(NAMED).records()]


def _calendar_labels(date: dt.date) -> set[str]:
    """Those that a factor such as the month is due to get. Time zones blur a day's ends."""
    labels = set()
    for day in (date + dt.timedelta(days=ahead) for ahead in (-1, 0, 1)):
        quarter = (day.month + 2) // 3
        labels |= {*day.strftime(CALENDAR).split(), str(day.weekday()), str(day.replace(day=1))}
        labels |= {str(quarter), f"Q{quarter}", f"{day.year}Q{quarter}", f"{day.year}-Q{quarter}"}
        labels.add(str(day - dt.timedelta(days=day.weekday())))
    return labels | {label.lstrip("0") or "0" for label in labels}


def _described(group: Mapping[str, Any]) -> str:
    means = f"{group['observed']:.4g} for an expected {group['expected']:.4g}"
    return f"{group['factor']}={group['level']!r}, {means} (z = {group['z']:.1f})"
