"""What the docstrings of the Spark and scikit-learn interfaces share.

A docstring takes a passage by a line such as ``{table_columns}``. Call these functions within
``naming_arguments``, so that flags show as the interface's own arguments.
"""

from __future__ import annotations

import inspect
import json
import re
import textwrap
from collections.abc import Mapping

from hanova_spark.core.errors import spelled
from hanova_spark.core.options.option import Option

_PASSAGES = {
    "table_arguments": """
        by : str or list of str, optional
            The factors whose levels, or combinations of levels, are ranked. It may name the unit.
            By default there is one row, for the whole table or population.
        where : dict, optional
            Use only the cells with these levels, such as ``{"city": "Paris"}``.
        complete : bool, default=False
            Also list the combinations of ``by`` that have no data.
        --max-rows : int, default=10_000_000
            Refuse a complete table with more rows than this.
        prefix : str, default=""
            Text to put before the name of each column that is not a factor.
        interval : float, optional
            Add ``std_error``, ``lower`` and ``upper`` for an interval with this coverage, such as
            0.9. The model must have been fitted with ``method="reml"``.
        --interval-for : {"mean", "observation"}, default="mean"
            Whether the interval is for the mean or for the response of one new row.""",
    "population_rows": """
        Weight the cells by these rows, and not as they were sampled. They need every factor
        and covariate. They may hold empty cells and new levels, and ``by`` may name their
        other columns. If they lack the factors of ``by``, each level gets all of them.""",
    "population_arguments": """
        --population-weight : str, optional
            The population's column of weights, such as people. By default each row counts once.
        adjusted : bool, default=False
            Give every combination the same mix of the other factors and the covariates.
        ranks : bool, default=False
            Add ``rank_lower`` and ``rank_upper``, an interval for each row's rank. Its coverage is
            ``interval``, or else 0.9.
        finite : bool, default=False
            Estimate the mean response of the population's own members, who include the rows of
            the fit. An interval then has the noise of the others.""",
    "compare_arguments": """
        by : str
            The factor whose levels are compared, or the unit.
        versus : label
            The base level.
        where : dict, optional
            Compare the levels where other factors have these levels, such as ``{"city": "Paris"}``.
        ratio : bool, default=False
            Divide each estimate by the base's, in place of subtracting.
        interval : float, default=0.9
            The coverage of the intervals.
        unadjusted : bool, default=False
            Leave each level its own mix of the other factors, as ``table`` does.
        complete : bool, default=False
            Also list the levels that have no cell that meets ``where``.
        --max-rows : int, default=10_000_000
            Sample the mix if the levels times its rows exceed this.
        prefix : str, default=""
            Text to put before the name of each column but the factor's.
        population : DataFrame, optional
            Take the common mix from these rows, and not from the fit. They need the other
            factors and the covariates.
        --population-weight : str, optional
            The population's column of weights, such as people. By default each row counts once.""",
    "compare_columns": """
        One row for each other level, the highest first, with its ``estimate`` and its
        ``difference`` or ``ratio``. With ``method="reml"``, there are also that one's
        ``std_error``, ``lower`` and ``upper``, and ``chance_higher``: the chance that the level's
        true mean is above the base's.""",
    "table_columns": """
        One row for each combination, with the highest estimate first. ``estimate`` is the
        weighted mean of the fitted cells, ``raw_mean`` is the weighted mean of their rows,
        and ``weight`` is the total weight of those rows. With a population, ``population`` is
        its total weight.""",
    "effects_arguments": """
        term : str, optional
            One term, such as ``"city"``, ``"city:cuisine"``, the chain ``"city:chain(year)"``
            or the random slope ``"age:city"``. By default all are listed, and a first column,
            ``term``, names them.
        interval : float, optional
            Add ``lower`` and ``upper`` for an interval with this coverage, such as 0.9. The model
            must have been fitted with ``method="reml"``.
        prefix : str, default=""
            Text to put before the name of each column that is not a factor.""",
    "effects_columns": """
        The factors, ``effect``, ``weight`` and, for the mixed model, ``std_error``. For rates
        and counts, an effect is a log odds ratio or a log rate ratio. A random slope's effect is
        per unit of its covariate. It also has ``slope``, each level's whole slope, with
        ``slope_std_error`` and, for an interval, ``slope_lower`` and ``slope_upper``.""",
    "explain_columns": """
        ``estimate_0`` is the grand mean, and ``estimate_k`` is the estimate after the terms of
        order k. The effect columns add to ``estimate_0`` to give the prediction. ``data_order``
        is the highest order of interaction at which the fit had data for the row. For rates and
        counts, the effects are ratios that multiply the odds or the rate of ``estimate_0``.""",
    "evaluate_keys": """
        What ``hanova evaluate --json`` prints. ``rmse`` is the root mean squared error, and
        ``mae`` is the mean absolute error. ``baselines`` has the errors of the grand mean and
        of raw cell means, each with any offset. ``levels`` has the errors after each order of
        interaction, and ``by_cell_data`` splits them by how much data the row's cell had in the
        fit. For rates and counts there are also ``deviance``, ``log_loss`` if the family is
        binomial, and ``predicted_over_observed``.""",
    "fitted_attributes": """
        summary_ : dict
            What ``hanova show --json`` prints: the options, penalties, variances and convergence.
        lambdas_ : list of float
            The penalty of each order of interaction.
        cell_lambda_ : float
            The penalty of the cell step. It is infinite if that step was skipped.
        n_iter_ : int
            The number of iterations, summed over the orders.
        n_features_in_ : int
            The number of columns of X.
        feature_names_in_ : ndarray of str
            The names of the columns of X, if it had names.""",
    "spark_ratings": """
    >>> ratings = spark.createDataFrame(
    ...     [("Paris", "thai", 5), ("Paris", "thai", 4), ("Paris", "pizza", 3),
    ...      ("Paris", "pizza", 4), ("Rome", "thai", 4), ("Rome", "thai", 3),
    ...      ("Rome", "pizza", 2), ("Rome", "pizza", 3), ("Oslo", "thai", 2), ("Oslo", "thai", 1)],
    ...     ["city", "cuisine", "rating"],
    ... )""",
    "pandas_ratings": """
        >>> X = pd.DataFrame({
        ...     "city": ["Paris"] * 4 + ["Rome"] * 4 + ["Oslo"] * 2,
        ...     "cuisine": ["thai", "thai", "pizza", "pizza"] * 2 + ["thai", "thai"],
        ... })
        >>> y = [5, 4, 3, 4, 4, 3, 2, 3, 2, 1]""",
}
_PLACEHOLDER = re.compile(r"^(?P<indent> *)\{(?P<name>\w+)\}$", re.MULTILINE)
_TYPES = {
    **dict.fromkeys(("", "COLUMN", "NAME"), "str"),
    **dict.fromkeys(("K", "N", "S"), "int"),
    **dict.fromkeys(("P", "T", "V", "X", "PHI", "0.9"), "float"),
    **dict.fromkeys(("A,B,C", "A,B,A:B", "X,Z"), "list of str"),
    "auto|cv|paper|1,5,inf": '{"auto", "cv", "paper"} or list of float',
    "auto|20|inf": '"auto" or float',
}


def fill_docstrings(owner: type, **extra: str) -> None:
    """Put the passages into the docstrings of a class and of the methods that it defines."""
    passages = {name: spelled(inspect.cleandoc(text)) for name, text in _PASSAGES.items()} | extra

    def passage(line: re.Match[str]) -> str:
        return textwrap.indent(passages[line["name"]], line["indent"])

    for documented in [owner, *filter(inspect.isfunction, vars(owner).values())]:
        if documented.__doc__:  # python -OO strips docstrings
            documented.__doc__ = _PLACEHOLDER.sub(passage, documented.__doc__)


def list_parameters(owner: type, options: Mapping[str, Option]) -> None:
    """Fill the docstrings, with a NumPy-style entry for each option as ``{parameters}``."""
    lines = []
    for name, option in options.items():
        kind = _TYPES.get(option.metavar) or "{" + json.dumps(option.metavar.split("|"))[1:-1] + "}"
        default = "optional" if option.default is None else f"default={json.dumps(option.default)}"
        text = spelled(option.help)
        lines.append(f"{name} : {kind}" + ("" if option.default == () else f", {default}"))
        lines += ["    " + line for line in textwrap.wrap(f"{text[0].upper()}{text[1:]}.", 80)]
    fill_docstrings(owner, parameters="\n".join(lines))
