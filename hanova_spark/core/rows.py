"""From a user's table to checked rows under internal names."""

from __future__ import annotations

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace

from hanova_spark.core.cells import STATISTICS, frequency, n, rows, ss, y
from hanova_spark.core.covariate_sums import Spread, offset, plain_weight, to_sums
from hanova_spark.core.expr import Expr, apply, column, where
from hanova_spark.core.hashing import hashed, uniform
from hanova_spark.core.moments import Moments
from hanova_spark.core.options.roles import Roles
from hanova_spark.core.passes import named_pass
from hanova_spark.core.protocol import Frame, RawPooling
from hanova_spark.core.row_checks import RowCounts, check_rows, is_used, known_error, size, tallies
from hanova_spark.core.scales import answers, extremes, offsets, rates
from hanova_spark.core.scales.evidence import Evidence
from hanova_spark.core.size_sums import size_columns
from hanova_spark.core.splitting import part_column
from hanova_spark.core.survey_sums import survey_columns, weighed, weight_of_row
from hanova_spark.core.table import Table
from hanova_spark.core.terms import source_column

FIRST_ROWS = 1_000  # whose means are the origin of the covariates' sums of products


@dataclass(frozen=True)
class Rows:
    """The rows that count, as a frame of cells. Several of those may have the same labels."""

    frame: Frame
    length: int  # of the frame, or a bound on it
    counts: RowCounts
    digest: tuple[float, ...] = ()
    spread: Spread | None = None  # if a Gaussian response has covariates
    totals: Mapping[str, float] = field(default_factory=dict)  # of the pass that checked them
    doubts: Sequence[str] = ()  # about the scales of their columns
    moments: Mapping[str, Moments] = field(default_factory=dict)  # of each covariate and offset

    def with_findings(
        self, batch: Rows, doubts: Sequence[str], earlier: Mapping[str, Sequence[float]]
    ) -> Rows:
        """For rows that join a batch to a model's cells. ``earlier`` has the model's moments."""
        moments = {
            name: batch.moments[name].pooled(Moments(*map(float, sums)))
            for name, sums in earlier.items()
        }
        return replace(self, totals=batch.totals, doubts=[*batch.doubts, *doubts], moments=moments)


def read_rows(table: Table, roles: Roles) -> tuple[Frame, RowCounts]:
    """Each row as a cell of its own."""
    found = _read_each(table, roles, reused=False, with_digest=False, by=(), signs=None)
    return found.frame, found.counts


def read_for_fit(
    table: Table,
    roles: Roles,
    each_row: bool,
    with_digest: bool,
    by: Sequence[str] = (),
    further: Mapping[str, Expr] | None = None,
) -> Rows:
    """Unless ``each_row`` is needed, rows are pooled as they are read.

    ``by`` names labels that the frame has already. They are kept, and keep their rows apart.
    ``further`` has more to sum over the rows that count.
    """
    signs = answers.sums(roles) | extremes.sums(roles) | offsets.sums(roles) | dict(further or {})
    for number in roles.covariate_sources:
        signs |= Moments.sums(number, 1.0)
    signs = {name: where(is_used(roles), value, 0.0) for name, value in signs.items()}
    names = [*roles.label_sources().values(), *roles.splitting_sources.values()]
    raw = [*dict.fromkeys(map(table.find, names)), *by]
    frame = table.frame
    if each_row or not (isinstance(frame, RawPooling) and frame.can_pool_raw(raw)):
        return _read_each(table, roles, True, with_digest, by, signs)
    if frame.is_file_of_cells(raw):
        return _read_each(table, roles, False, with_digest, by, signs)
    return _read_pooled(table, roles, raw, with_digest, by, signs)


def unchecked_cells(
    table: Table, roles: Roles, with_labels: bool, as_sums: bool = False
) -> tuple[Frame, list[str]]:
    """For one aggregate that also checks the rows: each as a cell, with its tallies as columns.

    A row that does not count has no statistics. Also returns the names of any further sums.
    """
    unchecked, _ = _with_numbers(table, roles, roles.label_sources() if with_labels else {})
    unchecked = unchecked.assign(**tallies(roles), is_used=is_used(roles))
    cells, sums = _as_cells(unchecked, roles)
    used = {name: where(column("is_used"), column(name), math.nan) for name in (*STATISTICS, *sums)}
    cells = cells.assign(**used)
    return _as_sums(cells, roles) if as_sums else weighed(cells, roles, ()), sums


def checked(totals: Mapping[str, float], table: Table, roles: Roles) -> RowCounts:
    """``totals`` has the sums of the tallies."""
    return check_rows(totals, roles, table, _with_numbers(table, roles, {})[0])


def _read_each(
    table: Table,
    roles: Roles,
    reused: bool,
    with_digest: bool,
    by: Sequence[str],
    signs: Mapping[str, Expr] | None,
) -> Rows:
    """``signs`` has the sums that test the scales, or is None if the rows are not for a fit."""
    labels = roles.label_sources()
    unchecked, numbers = _with_numbers(table, roles, labels)
    sources = {} if reused else _sources(table, labels)
    frame = unchecked.assign(**sources).select(*labels, *by, *numbers, *sources)
    if reused:
        frame = frame.cached()
    digest = digest_sums([*labels, *numbers]) if with_digest else {}
    origin, products = _spread_sums(frame, roles)
    with named_pass("check the rows", frame):
        totals = frame.totals(**tallies(roles), **digest, **products, **(signs or {}))
    counts = check_rows(totals, roles, table, unchecked)
    cells, sums = _as_cells(frame.where(is_used(roles)), roles)
    part = part_column(roles.splitting_sources)
    cells = _as_sums(cells.assign(**part) if part else cells, roles)
    further = [*sums, *_further_sums(roles), *survey_columns(roles), *part]
    if roles.frequency:
        further.append("frequency")
    cells = cells.select(*labels, *by, *sources, *STATISTICS, *further)
    spread = Spread.of(totals, origin) if products else None
    found = Rows(cells, counts.used, counts, tuple(totals[name] for name in digest), spread, totals)
    if signs is None:
        return found

    def summands(names: Sequence[str]) -> Frame:
        return frame.assign(**{name: signs[name] for name in names})

    return _with_signs(found, roles, frame, Evidence(totals, summands, roles.factors.labels))


def _read_pooled(
    table: Table,
    roles: Roles,
    raw: Sequence[str],
    with_digest: bool,
    by: Sequence[str],
    signs: Mapping[str, Expr],
) -> Rows:
    """One aggregate pools and checks the rows. Labels are then made for each cell, not each row."""
    unchecked, numbers = _with_numbers(table, roles, {})
    digest = digest_sums([*raw, *numbers]) if with_digest else {}
    origin, products = _spread_sums(unchecked, roles)
    tallied = replace(table, frame=unchecked.assign(**digest, **products, **signs))
    cells, sums = unchecked_cells(tallied, roles, with_labels=False, as_sums=True)
    sums = [*sums, *_further_sums(roles), *survey_columns(roles)]
    assert isinstance(cells, RawPooling)
    checks = [*tallies(roles), *digest, *products, *signs]
    weights = [roles.weight, roles.frequency, roles.size, roles.survey_weight, roles.std_error]
    is_weighted = any(weights) or plain_weight(roles) is not n
    with named_pass("check the rows", cells):
        pooled = cells.pool_raw(raw, sums, checks, is_weighted)
        totals = pooled.totals(length=1.0, **{name: column(name) for name in checks})
    counts = check_rows(totals, roles, table, unchecked)
    labels = roles.label_sources()
    values = {f"{number}_value": name for number, name in roles.splitting_sources.items()}
    frame = replace(table, frame=pooled).read(labels, values).where(rows > 0)
    added = _sources(table, labels) | part_column(values)
    frame = frame.assign(**added).select(*labels, *by, *added, *STATISTICS, *sums)
    spread = Spread.of(totals, origin) if products else None
    length = round(totals["length"])
    found = Rows(frame, length, counts, tuple(totals[name] for name in digest), spread, totals)
    keys = [table.find(name) for name in roles.factors]
    return _with_signs(found, roles, unchecked, Evidence(totals, lambda _: pooled, keys))


def _with_signs(found: Rows, roles: Roles, each_row: Frame, evidence: Evidence) -> Rows:
    sources = roles.covariate_sources
    moments = {name: Moments.of(number, found.totals) for number, name in sources.items()}
    with named_pass("check the scales", found.frame):
        doubts = answers.doubts(roles, evidence) + offsets.doubts(roles, evidence)
        doubts += extremes.of_amounts(roles, found.totals)
        totals = {**found.totals, **rates.sampled(each_row, roles)}
    return replace(found, totals=totals, doubts=doubts, moments=moments)


def _spread_sums(unchecked: Frame, roles: Roles) -> tuple[list[float], dict[str, Expr]]:
    """The origin and the sums of a ``Spread``, if the fit needs one."""
    if not roles.family.is_linear or not roles.covariates:
        return [], {}
    values = [roles.family.fold_offset(n, y, offset)[1] if roles.offset else y]
    values += [column(number) for number in roles.covariate_sources if number != "offset"]
    weight = (n * frequency if roles.frequency else n) * weight_of_row(roles)
    weight = where(is_used(roles), weight, math.nan)
    named = {f"value_{j}": value for j, value in enumerate(values)}
    first = unchecked.where(is_used(roles)).limit(FIRST_ROWS).totals(count=1.0, **named)
    means = [first[name] / max(first["count"], 1) for name in named]
    origin = [mean if math.isfinite(mean) else 0.0 for mean in means]
    return origin, Spread.sums(weight, values, origin)


def _sources(table: Table, labels: Mapping[str, str]) -> dict[str, Expr]:
    if not isinstance(table.frame, RawPooling):
        return {}
    return {source_column(label): column(table.find(name)) for label, name in labels.items()}


def _with_numbers(table: Table, roles: Roles, labels: Mapping[str, str]) -> tuple[Frame, list[str]]:
    numbers = roles.number_sources
    frame = table.with_roles(roles).read(labels, numbers)
    if roles.weight is None:
        frame = frame.assign(n=1.0)
    if roles.std_error is not None:
        frame = frame.assign(n=n / known_error**2)
    return frame, [name for name in numbers if name in frame.columns]


def _as_cells(frame: Frame, roles: Roles) -> tuple[Frame, list[str]]:
    """Each row with the statistics of a cell, and the names of any further sums."""
    frame = frame.assign(rows=1.0, ss=0.0)
    if roles.size is not None:
        frame = frame.assign(n=n * size, y=y / size)
    if roles.variance is not None:
        frame = frame.assign(rows=n, ss=where(n > 1, (n - 1) * column("variance"), 0.0))
    if roles.frequency is not None:
        frame = frame.assign(n=frequency * n, rows=frequency * rows, ss=frequency * ss)
    if roles.rating_variance_column is None:
        return frame, []
    return frame.assign(known_noise=n * column("known_noise")), ["known_noise"]


def _further_sums(roles: Roles) -> list[str]:
    return [*size_columns(roles), *roles.covariate_sources]


def _as_sums(cells: Frame, roles: Roles) -> Frame:
    return weighed(to_sums(cells, roles), roles, _further_sums(roles))


def digest_sums(columns: Iterable[str]) -> dict[str, Expr]:
    """Small whole numbers drawn from each row, whose sums are exact in any order of rows."""
    row = hashed(*(hashed(column(name)) for name in columns))
    return {f"digest_{i}": apply("floor", uniform(row, i) * 2**18) for i in range(3)}
