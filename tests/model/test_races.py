"""Another writer acts at the worst moment, which each test chooses."""

import os
import shutil

import pytest

from hanova_spark import HanovaError
from hanova_spark.io.filesystems.local import LocalFiles
from hanova_spark.model.storage import history
from hanova_spark.model.storage.history import prune, roll_back
from hanova_spark.model.storage.store import ModelStore, VersionTaken
from tests.helpers import Runner, example_rows


@pytest.fixture(scope="module")
def model():
    return Runner("memory").fit(example_rows(), lambdas=[1])


@pytest.fixture
def store(model, tmp_path):
    store = ModelStore(tmp_path)
    store.save(model)
    return store


def before_calls(monkeypatch, owner, name, is_chosen, action, times=1):
    """Run an action just before some calls of a function, but not before the action's own."""
    original, left = getattr(owner, name), [times]

    def interrupted(*arguments, **more):
        if left[0] and is_chosen(*map(str, arguments)):
            after, left[0] = left[0] - 1, 0
            action()
            left[0] = after
        return original(*arguments, **more)

    monkeypatch.setattr(owner, name, interrupted)


def publish_and_prune(store, model, times=1):
    for _ in range(times):
        store.save(model)
        prune(store, keep=1)


def test_a_version_pruned_in_the_middle_of_a_listing(store, model, monkeypatch):
    def is_manifest(path):
        return path.endswith(".json")

    before_calls(monkeypatch, os, "stat", is_manifest, lambda: publish_and_prune(store, model), 8)
    assert store.open()[0].number == 9


@pytest.mark.parametrize("missed", range(12))
def test_an_empty_listing_at_any_point_misleads_no_writer(store, model, monkeypatch, missed):
    """As a remote file system may give. Every folder counts as old enough to be cleared away."""
    real, listings = LocalFiles.list, iter(range(1000))

    def list_with_a_gap(self, path, hidden=False):
        is_missed = path.endswith("versions") and next(listings) in (2 * missed, 2 * missed + 1)
        return {} if is_missed else real(self, path, hidden)

    publish_and_prune(store, model)
    monkeypatch.setattr(history, "ABANDONED_SECONDS", -10)
    monkeypatch.setattr(LocalFiles, "list", list_with_a_gap)
    assert store.save(model, after=2) == 3
    assert (prune(store, keep=1), store.whole_version().number) == ([2], 3)


def test_a_manifest_pruned_between_the_listing_and_the_read(store, model, monkeypatch):
    action = lambda: publish_and_prune(store, model)  # noqa: E731
    before_calls(monkeypatch, LocalFiles, "read_text", lambda *_: True, action)
    assert store.version().number == 2


@pytest.mark.parametrize("after", [1, None])
def test_a_slow_writer_does_not_take_a_number_that_pruning_freed(store, model, monkeypatch, after):
    action = lambda: publish_and_prune(store, model, times=2)  # noqa: E731
    before_calls(monkeypatch, LocalFiles, "create", lambda *_: True, action)
    if after is None:
        assert (store.save(model), store.numbers()) == (4, [3, 4])
    else:
        with pytest.raises(VersionTaken):
            store.save(model, after=after)
        assert store.numbers() == [3]


def test_a_rollback_to_a_version_that_is_being_pruned_is_undone(store, model, monkeypatch):
    store.save(model)
    in_use = store.version().folders
    before_calls(monkeypatch, LocalFiles, "create", lambda *_: True, lambda: prune(store, keep=1))
    with pytest.raises(HanovaError, match="Version 2 is in use again, as version 4"):
        roll_back(store)
    assert store.whole_version().folders == in_use


def test_a_rollback_stands_if_the_prune_comes_after_it(store, model, monkeypatch):
    wanted = store.version().folders
    store.save(model)

    def is_published(*_):
        return os.path.exists(store.manifest_path(3))

    before_calls(monkeypatch, LocalFiles, "list", is_published, lambda: prune(store, keep=1))
    assert (roll_back(store), store.numbers()) == (3, [3])
    assert store.whole_version().folders == wanted


def test_nothing_is_pruned_in_favour_of_a_damaged_version(store, model, tmp_path):
    store.save(model)
    shutil.rmtree(tmp_path / store.version().manifest["tables"]["cells"]["path"])
    with pytest.raises(HanovaError, match="is damaged"):
        prune(store, keep=1)
    assert store.whole_version(1).number == 1
