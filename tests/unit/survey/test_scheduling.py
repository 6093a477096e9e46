import math
from pathlib import Path

import pytest
from hypothesis import given
from hypothesis import strategies as st

from ohsurvey import InputError
from ohsurvey._settings.execution import Execution
from ohsurvey._survey.backlog import Backlog, SmallParts
from ohsurvey._survey.state.ledger import combined
from ohsurvey._survey.state.shards import Shard
from ohsurvey._survey.state.spans import length, union, without
from ohsurvey._survey.worker import Part

SPANS = st.lists(st.tuples(st.integers(0, 40), st.integers(0, 40)), max_size=8)


def rows_of(spans):
    return [row for start, stop in spans for row in range(start, stop)]


@given(SPANS, SPANS)
def test_spans_behave_as_sets_of_rows(some, others):
    assert rows_of(union(some)) == sorted(set(rows_of(some)))
    assert rows_of(without(some, others)) == sorted(set(rows_of(some)) - set(rows_of(others)))
    assert length(union(some)) == len(set(rows_of(some)))


@given(st.lists(st.integers(0, 30), min_size=1, max_size=40), st.integers(1, 12))
def test_every_row_belongs_to_exactly_one_shard(sizes, count):
    shards = [Shard(index, count) for index in range(count)]
    for tile, size in enumerate(sizes):
        owners = [shard for shard in shards if shard.touches(tile, len(sizes))]
        assert owners
        rows = rows_of(shard.rows(tile, len(sizes), size) for shard in owners)
        assert sorted(rows) == list(range(size))


def test_shards_of_a_large_survey_read_each_tile_once():
    assert sum(Shard(i, 10).touches(tile, 400) for i in range(10) for tile in range(400)) == 400


def test_shards_may_be_counted_from_zero_or_one():
    assert {Shard.parse(f"{i}/3") for i in (0, 1, 2)} == {Shard.parse(f"{i}/3") for i in (1, 2, 3)}


@pytest.mark.parametrize("text", ["4/3", "0/0", "-1/3", "1", "a/b", "", "1/2/3"])
def test_a_bad_shard_is_refused(text):
    with pytest.raises(InputError, match="I/N"):
        Shard.parse(text)


def test_a_failure_that_was_retried_counts_once_as_done():
    first = {"sizes": [(0, 10)], "done": [(0, 0, 4)], "failed": [(0, 4, 7)], "recent": []}
    retry = first | {"done": [(0, 4, 6)], "failed": [(0, 6, 7)]}
    ledger = combined("run", [first, retry, first])
    assert (ledger.n_done, ledger.n_failed) == (6, 1)
    assert ledger.missing(0, (0, 10)) == [(7, 10)]
    assert ledger.missing(0, (0, 10), retry_failed=True) == [(6, 10)]


@given(SPANS, st.integers(1, 9), st.integers(1, 5))
def test_batches_hold_every_waiting_row_once(spans, batch_size, workers):
    backlog = Backlog(Execution(batch_size=batch_size))
    backlog.add_tile(0, 40, row_bytes=100)
    backlog.add(0, union(spans))
    batches = []
    while backlog.rows:
        batches.append(backlog.take(1.0, workers)[2:])
        backlog.note_pace(1, 0.01)
    assert rows_of(batches) == rows_of(union(spans))
    assert all(0 < stop - start <= batch_size for start, stop in batches)


def test_slow_sightlines_come_in_batches_that_end_within_a_checkpoint():
    backlog = Backlog(Execution())
    backlog.add_tile(0, 10_000, row_bytes=100)
    backlog.add(0, [(0, 10_000)])
    backlog.note_pace(10, 50.0)
    seconds = backlog.time_limit(elapsed=7 * 86400, workers=2500)
    assert seconds <= 30
    assert length([backlog.take(seconds, 1)[2:]]) * 5.0 <= seconds


def test_sightlines_are_shared_at_once_only_near_the_end_of_a_run():
    backlog = Backlog(Execution())
    backlog.note_pace(100, 10.0)
    assert backlog.patience(rows_to_come=0, workers=1) == math.inf
    assert backlog.patience(rows_to_come=10**8, workers=2500) == Execution().checkpoint_seconds
    assert backlog.patience(rows_to_come=1000, workers=2500) < 1


def test_half_a_terabyte_in_small_batches_leaves_few_files():
    small, files, batch, path = SmallParts(shards=1), 0, 7 * 2**20, Path()
    for _ in range(2**39 // batch):
        small.add([Part(path, batch)], new=True)
        files += 1
        while group := small.take():
            small.add([Part(path, sum(part.bytes for part in group))])
            files -= len(group) - 1
    assert files < 20_000
