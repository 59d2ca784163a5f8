import json

import jax
import numpy as np
import polars as pl
import pytest

import jtraffic as jt
from jtraffic.fitting.entities.keyed import with_entities
from tests.workloads import WORKLOADS, hit_rate, requests

KEY = jax.random.key(0)


def written(model, path, key=KEY, **options):
    paths = jt.export(model, key, path, **{"streams": 1, "length": 3000} | options)
    return [[json.loads(line) for line in path.read_text().splitlines()] for path in paths]


def hashes(rows):
    return [row["hash_ids"] for row in rows]


def learned(trace, model_of):
    return with_entities(model_of(**{name: trace[name] for name in trace.channels}), [trace], 0, None)


def assert_consistent(rows, block):
    """An id always has the same predecessor and the same tokens, and a turn starts with the turn before."""
    meanings, turns = {}, {}
    for row in rows:
        ids, tokens = row["hash_ids"], row["input_length"]
        assert len(ids) == -(-tokens // block)
        for depth, number in enumerate(ids):
            meaning = depth and ids[depth - 1], min(block, tokens - depth * block)
            assert meanings.setdefault(number, meaning) == meaning
        kept, before = turns.get(row["session_id"], ([], 0))
        assert ids[: len(kept)] == kept and tokens > before
        turns[row["session_id"]] = ids[: tokens // block], tokens


@pytest.fixture(scope="module")
def plain(model_of):
    rng = np.random.default_rng(0)
    return model_of(gap=rng.random(2000), input_length=rng.integers(1, 9000, 2000), output_length=[5, 50])


@pytest.mark.parametrize("name", WORKLOADS)
def test_caches_hit_as_often_as_on_the_trace(name, read, model_of, tmp_path):
    rows, block = requests(3000, **WORKLOADS[name]), WORKLOADS[name].get("block", 512)
    jt.save(learned(read("".join(json.dumps(row) + "\n" for row in rows)), model_of), tmp_path / "model.json")
    (made,) = written(jt.load(tmp_path / "model.json"), tmp_path / "out.jsonl")
    assert_consistent(made, block)
    for capacity in (1000, 10_000, np.inf):
        assert hit_rate(hashes(made), capacity) == pytest.approx(hit_rate(hashes(rows), capacity), abs=0.03)
    sessions = [len({row["session_id"] for row in part}) / len(part) for part in (rows, made)]
    assert sessions[1] == pytest.approx(sessions[0], abs=0.02)


def test_the_mooncake_trace(traces, model_of, tmp_path):
    path = traces / "mooncake-conversation.jsonl"
    real = pl.read_ndjson(path)["hash_ids"].to_list()
    model = learned(jt.read_trace(path), model_of)
    (made,) = written(model, tmp_path / "out.jsonl", length=len(real))
    for capacity in (1000, 10_000, 100_000, np.inf):
        assert hit_rate(hashes(made), capacity) == pytest.approx(hit_rate(real, capacity), abs=0.03)
    (turns,) = written(model, tmp_path / "out.jsonl", length=len(real), format="aiperf")
    assert [row["session_id"] for row in turns] == [row["session_id"] for row in made]
    assert sum("timestamp" in row for row in turns) == len({row["session_id"] for row in made}) < 0.8 * len(made)


@pytest.mark.parametrize("share", [0.2, 0.8])
def test_a_chosen_share_of_blocks_is_reused(plain, tmp_path, share):
    (made,) = written(plain, tmp_path / "out.jsonl", prefix_reuse=share)
    assert_consistent(made, 512)
    assert hit_rate(hashes(made), np.inf) == pytest.approx(share, abs=0.02)


@pytest.mark.parametrize("format", ["mooncake", "guidellm"])
def test_streams_and_seeds_share_no_block(plain, tmp_path, format):
    streams = written(plain, tmp_path / "a", format=format, streams=2)
    streams += written(plain, tmp_path / "b", format=format, first=2)
    streams += written(plain, tmp_path / "c", jax.random.key(1), format=format)
    ids = [number for rows in streams for row in hashes(rows) for number in row]
    assert len(set(ids)) == len(ids)
    assert min(ids) >= 0 and max(ids) < 2 ** (31 if format == "guidellm" else 53)


def test_hashes_follow_their_rows():
    rows = {"time": [0.0, 0.2, 0.15, 0.17], "input_length": [1, 4, 2, 3], "hash_ids": [[1], [4], [2], [3]]}
    trace = jt.read_trace(pl.DataFrame(rows), where="input_length!=3")
    assert trace.prompts["hash_ids"].to_list() == [[2], [4]]
    assert trace[1:].prompts["hash_ids"].to_list() == [[4]]
