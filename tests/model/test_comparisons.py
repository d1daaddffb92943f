"""Differences and ratios, against dense algebra, lmer and glmmTMB."""

from functools import cache
from itertools import product

import numpy as np
import pandas as pd
import pytest
from numpy.testing import assert_allclose
from scipy import stats
from scipy.special import expit, logit

from benchmarks import comparisons
from hanova_spark import HanovaError
from hanova_spark.model.questions import populations
from hanova_spark.model.questions.comparison import compare
from hanova_spark.model.questions.contrasts import Contrast
from hanova_spark.model.questions.intervals import Interval
from hanova_spark.model.questions.populations import Population
from hanova_spark.model.questions.tabulation import tabulate
from tests.helpers import DATA, Runner, predict_here, to_pandas
from tests.model.test_populations import CENSUS, ROWS, averaging, dense_model
from tests.peer_rows import FAMILIES, RATES, fitted

pytestmark = pytest.mark.filterwarnings("ignore:The population's column")

PEERS = DATA / "comparisons"
TRIAL = pd.read_csv(PEERS / "trial.csv")
ADDITIVE = {"max_order": 1, "cell_lambda": "inf"}
Z = stats.norm.ppf(0.95)


def compared(model, by, versus, within=None, **more):
    found = to_pandas(compare(model, by, versus, within or {}, **more))
    return found.sort_values(by, key=lambda labels: labels.str.zfill(9), ignore_index=True)


def peer(case):
    answers = pd.read_csv(PEERS / "answers.csv")
    return answers[answers.case == case]


@cache
def additive(family):
    given = {"dispersion": 1} if family in RATES else {}
    return Runner("memory").fit(ROWS, **FAMILIES[family], **ADDITIVE, **given)


def assert_dense(found, dense, means):
    """The first of the means is the base's."""
    assert_allclose(found.estimate, dense.answer(means[1:])[0])
    expected = dense.answer(means[1:] - means[0])
    assert_allclose([found.difference, found.std_error], expected, rtol=1e-6)


@pytest.mark.parametrize("within", [{}, {"a": 29}])
def test_differences_under_the_fits_mix_are_those_of_dense_algebra(within):
    model, dense = dense_model("zx")
    rows = ROWS[ROWS.a == 29] if within else ROWS
    found = compared(model, "b", 1, within, complete=True)
    assert list(found) == [
        "b",
        "estimate",
        "difference",
        "std_error",
        "lower",
        "upper",
        "chance_higher",
    ]
    assert_dense(
        found, dense, np.array([dense.design(rows.assign(b=b)).mean(0) for b in range(1, 9)])
    )
    assert set(compared(model, "b", 1, within).b.astype(int)) == set(rows.b) - {1}


@pytest.mark.parametrize(
    ("place", "at_a_time"), [("local", 50), ("spark", 10**6)], indirect=["place"]
)
def test_the_errors_of_a_populations_new_levels_cancel(place, at_a_time, monkeypatch):
    monkeypatch.setattr(populations, "ROWS_AT_A_TIME", at_a_time)
    model, dense = dense_model("zx")
    found = compared(
        model, "b", 1, population=Population(place.table(CENSUS.drop(columns="b")), "people")
    )
    means = [np.average(dense.design(CENSUS.assign(b=b)), 0, CENSUS.people) for b in range(1, 9)]
    assert_dense(found, dense, np.array(means))


def test_unadjusted_groups_keep_their_own_rows_and_may_share_cells(memory):
    model, dense = dense_model("zx")
    assert_dense(
        compared(model, "b", 1, unadjusted=True),
        dense,
        averaging(ROWS, "b", 1) @ dense.design(ROWS),
    )
    people = CENSUS.assign(wave=np.arange(48) // 16)
    found = compared(
        model, "wave", 0, unadjusted=True, population=Population(memory.table(people), "people")
    )
    assert_dense(found, dense, averaging(people, "wave", people.people) @ dense.design(people))


def test_random_effects_differ_as_lmers_do():
    expected = peer("crossed gaussian")[["difference", "std_error"]]
    assert_allclose(compared(additive("gaussian"), "b", 1)[list(expected)], expected, rtol=1e-3)


@pytest.mark.parametrize("place", ["local", "spark"], indirect=True)
def test_clusters_count_as_a_sample_as_they_do_for_lmer(place):
    model = Runner("memory").fit(
        TRIAL, **FAMILIES["gaussian"], factors="arm,cluster,sex", **ADDITIVE
    )
    found = compared(model.moved_to(place.table(TRIAL).frame), "arm", 0)
    expected = peer("trial gaussian")[["difference", "std_error"]]
    assert_allclose(found[list(expected)], expected, rtol=1e-3)


@pytest.mark.parametrize("options", [{}, {"terms": "arm,arm:cluster"}])
def test_a_balanced_trial_has_the_shrunk_t_test_of_its_clusters_means(memory, options, caplog):
    """The clusters are the cells here. With terms, both arms use the same labels for theirs."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(product(range(20), range(5)), columns=["cluster", "row"])
    rows["arm"] = rows.cluster // 10
    rows["y"] = rows.arm + np.tile(rng.normal(size=10), 2)[rows.cluster] + rng.normal(size=100)
    means = rows.groupby("cluster").y.mean()
    gap, t = means[10:].mean() - means[:10].mean(), stats.ttest_ind(means[10:], means[:10])[0]
    rows["cluster"] %= 10 if options else 20
    found = compared(memory.fit(rows, factors="arm,cluster", method="reml", **options), "arm", 0)
    kept = 1 - 1 / t**2
    assert_allclose(
        [found.difference[0], found.std_error[0]], [kept * gap, kept**0.5 * gap / t], rtol=1e-4
    )
    # Doubt about the arms' variance stretches the difference, but cannot change its sign. Only
    # that about the clusters' variance moves the chance a little.
    assert found.chance_higher[0] == pytest.approx(stats.norm.cdf(kept**0.5 * t), abs=0.01)
    assert found.upper[0] - found.difference[0] > 1.05 * (found.difference[0] - found.lower[0])
    assert "--fixed" in caplog.text


def test_arms_that_look_alike_keep_the_error_of_a_variance_that_cannot_be_ruled_out(caplog):
    """Each arm's mean has the noise s², so the variance's standard error at 0 is √2 s²."""
    rng = np.random.default_rng(0)
    arm = pd.DataFrame({"cluster": np.arange(50) // 5})
    arm["y"] = rng.normal(size=10)[arm.cluster] + rng.normal(size=50)
    rows = pd.concat([arm.assign(arm=0), arm.assign(arm=1, cluster=arm.cluster + 10)])
    model = Runner("memory").fit(rows, factors="arm,cluster", method="reml")
    found = compared(model, "arm", 0).iloc[0]
    noise = rows.groupby("cluster").y.mean().var() / 10
    reach = Z * (2 * noise * 2**0.5 / (1 + 2**0.5)) ** 0.5
    assert_allclose(
        [found.lower, found.upper, found.chance_higher], [-reach, reach, 0.5], rtol=1e-4
    )
    assert "estimated as 0" in caplog.text and "--fixed" in caplog.text


@pytest.mark.parametrize(
    ("place", "family"),
    [("local", "poisson"), ("local", "binomial"), ("spark", "binomial")],
    indirect=["place"],
)
def test_rates_differ_as_glmmtmbs_do(place, family, monkeypatch):
    """In one level of a, a difference of links is that of the effects of b."""
    model, expected = (
        additive(family).moved_to(place.table(CENSUS).frame),
        peer(f"crossed {family}"),
    )
    collected, records = [], type(model.tables["cells"]).records
    monkeypatch.setattr(
        type(model.tables["cells"]),
        "records",
        lambda f: collected.append(records(f)) or collected[-1],
    )
    found = compared(model, "b", 1, {"a": 1}, ratio=True)
    assert max(map(len, collected)) == 1
    link = np.log if family == "poisson" else logit
    gap = link(found.estimate) - link(found.estimate / found.ratio)
    assert_allclose((gap - expected.difference.values) / expected.std_error.values, 0, atol=0.1)
    close = (found.chance_higher > 1e-6).values
    z = (expected.difference / expected.std_error)[close]
    assert_allclose(stats.norm.ppf(found.chance_higher[close]), z, rtol=0.03)
    if family == "poisson":
        assert_allclose(found.std_error / found.ratio, expected.std_error, rtol=0.02)
        assert_allclose(
            np.log(found.upper), expected.difference + Z * expected.std_error, atol=0.01
        )


def contrast_of(family, links, covariance, ratio, memory):
    """The interval for two links with these errors, the base's last."""
    model = additive(family)
    record = model.summary.reml
    mean = {"gaussian": np.array, "poisson": np.exp, "binomial": expit}[family](links)
    groups = pd.DataFrame({"link": links, "estimate": mean, "exact_variance": np.diag(covariance)})
    zeros = [*record.error_columns, *record.allowance_columns, "drawn_variance", "allowance"]
    groups = groups.assign(
        share=1.0,
        derivative=1.0,
        with_base=covariance[0][1],
        allowed_with_base=0.0,
        **dict.fromkeys(zeros, 0.0),
    )
    frame = memory.table(groups).frame
    frame = frame.with_numbers(**dict(zip(groups, frame.columns, strict=True)))
    frame, results = Contrast(model, groups.iloc[1].to_dict(), ratio).of(
        frame.limit(1), Interval(0.9)
    )
    return frame.assign(**results).select(*results).records()[0]


@pytest.mark.parametrize("ratio", [False, True])
@pytest.mark.parametrize("family", FAMILIES)
def test_bounds_are_the_extremes_on_the_ellipse_and_near_the_true_quantiles(family, ratio, memory):
    links = np.array([3.0, 2.5] if family == "gaussian" else [-1.0, -1.6])
    covariance = np.array([[0.6, 0.2], [0.2, 0.3]])
    found = contrast_of(family, links, covariance, ratio, memory)
    inverse = {"gaussian": np.array, "poisson": np.exp, "binomial": expit}[family]

    def contrasts(points):
        level, base = inverse(links + points @ np.linalg.cholesky(covariance).T).T
        return level / base if ratio else level - base

    angles = np.linspace(0, 2 * np.pi, 10_000)
    around = contrasts(Z * np.c_[np.cos(angles), np.sin(angles)])
    assert_allclose([found["lower"], found["upper"]], [around.min(), around.max()], rtol=2e-3)
    drawn = contrasts(np.random.default_rng(0).normal(size=(100_000, 2)))
    assert 0.89 < np.mean((found["lower"] < drawn) & (drawn < found["upper"])) < 0.92
    assert found["chance_higher"] == pytest.approx(
        stats.norm.cdf(-np.diff(links)[0] / 0.5**0.5), abs=1e-6
    )


def test_with_few_draws_a_bound_is_0_where_the_chance_says_so():
    model = fitted("gaussian", draws=8)
    row = compared(model, "b", 1).set_index("b").loc["5"]
    assert 0.01 < row.chance_higher < 0.45
    at_edge = compared(model, "b", 1, interval=Interval(1 - 2 * row.chance_higher)).set_index("b")
    assert abs(at_edge.upper["5"]) < 0.01 * row.std_error


@pytest.mark.parametrize("options", [{}, {"lambdas": "paper"}, {"method": "reml"}])
def test_nested_factors_lose_none_of_their_difference(memory, options):
    """Effects this large are hardly shrunk, whichever terms hold them."""
    rng = np.random.default_rng(0)
    rows = pd.DataFrame(product(range(40), range(20)), columns=["school", "pupil"])
    rows["district"] = rows.school // 10
    rows["y"] = 20 * rows.district + 2 * rng.normal(size=40)[rows.school] + rng.normal(size=800)
    model = memory.fit(rows, factors="district,school", **options)
    for by in ("district", "school"):
        means = rows.groupby(by).y.mean()
        assert_allclose(compared(model, by, 0).difference, (means - means[0])[1:], atol=0.4)
    inside = compared(model, "school", 10, {"district": 1})
    assert_allclose(inside.difference, (means - means[10])[11:20], atol=0.4)
    with pytest.raises(HanovaError, match="No cell of school=0 meets every condition"):
        compared(model, "school", 0, {"district": 1})
    with pytest.raises(HanovaError, match="'school' lie within those of 'district'"):
        compared(model, "district", 0, {"school": 1})
    if "method" in options:
        adjusted = to_pandas(tabulate(model, ["school"], {}, adjusted=True))
        assert_allclose(adjusted.estimate, adjusted.raw_mean, atol=0.4)


def test_the_default_method_gives_differences_and_names_the_cure(caplog):
    model = fitted("gaussian", method="hanova")
    found = compared(model, "b", 1, interval=Interval(0.9))
    moved = np.array([predict_here(model, ROWS.assign(b=b)).mean() for b in range(1, 9)])
    assert list(found) == ["b", "estimate", "difference"]
    assert_allclose(found.difference, moved[1:] - moved[0])
    assert "--method reml" in caplog.text


@pytest.mark.parametrize(
    ("by", "versus", "more", "message"),
    [
        ("c", 1, {}, "no factor 'c'"),
        (["a", "b"], 1, {}, "the name of one factor"),
        ("b", 11, {}, "'b' has no level '11'. Did you mean '1'"),
        ("b", 11, {"unadjusted": True}, "'b' has no level '11'"),
        ("b", 1, {"within": {"b": 2}}, "--where cannot choose one"),
        ("b", 6, {"ratio": True}, "clearly above 0"),
        (
            "region",
            0,
            {"population": Population(Runner("memory").table(CENSUS))},
            "add --unadjusted",
        ),
        (
            "b",
            1,
            {"population": Population(Runner("memory").table(CENSUS[["b"]]))},
            "no column 'a'",
        ),
    ],
)
def test_a_bad_question_is_explained(by, versus, more, message):
    with pytest.raises(HanovaError, match=message):
        compare(fitted("gaussian"), by, versus, more.pop("within", {}), **more)


def test_the_command_prints_and_writes_comparisons_ranks_and_one_figure(hanova, tmp_path):
    model, output = tmp_path / "model", tmp_path / "arms.csv"
    fit = "--factors arm,cluster,sex --response gaussian --method reml --max-order 1"
    hanova("fit", PEERS / "trial.csv", "--model", model, *fit.split(), "--cell-lambda", "inf")
    asked = ("compare", "--model", model, "--by", "arm", "--versus", 0)
    assert hanova(*asked)[1].split()[:3] == ["arm", "estimate", "difference"]
    assert hanova(*asked, "--output", output)[0] == 0
    assert_allclose(pd.read_csv(output).difference, peer("trial gaussian").difference, rtol=1e-3)
    assert hanova(*asked[:-2])[0] == 2
    header, row = hanova("table", "--model", model)[1].splitlines()
    assert (header.split(), row.split()[-1]) == (["estimate", "raw_mean", "weight"], "400")
    ranked = hanova("table", "--model", model, "--by", "arm", "--ranks")[1].splitlines()
    assert [line.split()[-2:] for line in ranked] == [
        ["rank_lower", "rank_upper"],
        *([k, k] for k in "123"),
    ]


@pytest.mark.integration
@pytest.mark.parametrize("setting", ["gaussian", "poisson"])
def test_differences_and_ranks_cover(setting):
    """The bounds allow for three standard errors of so short a simulation."""
    found = comparisons.coverage(comparisons.crossed, range(16), setting, 100, draws=16)
    assert found.loc["sem", "ranks"] < 0.015
    assert (abs(found.loc["mean"] - 0.9) < 0.01 + 3 * found.loc["sem"]).all(), found
