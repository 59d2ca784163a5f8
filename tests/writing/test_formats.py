import csv
import datetime
import json
import struct

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtraffic as jt
from jtraffic.models.wrappers.labelled import with_labels
from jtraffic.naming.tokens import find_channels
from tests.simulated import draw

KEY, LENGTH = jax.random.key(3), 200


def export(model, path, **options):
    return jt.export(model, KEY, path, **{"streams": 1, "length": LENGTH} | options)[0]


def drawn(model):
    values = draw(model, KEY, length=LENGTH)[0]
    values[:, 0] = values[:, 0].cumsum()
    return values


def frames(path):
    data, at, found = path.read_bytes(), 24, []
    while at < len(data):
        (length,) = struct.unpack_from("<I", data, at + 8)
        found.append(data[at + 16 : at + 16 + length])
        at += 16 + length
    return found


@pytest.fixture(scope="module")
def requests(model_of):
    return model_of(gap=[0.0001, 0.7], input_length=[3, 700, 9000], output_length=[2, 300, 5000])


def test_each_tool_gets_its_own_columns_and_units(requests, tmp_path):
    lines = export(requests, tmp_path / "a.jsonl", format="guidellm").read_text().splitlines()
    rows = [json.loads(line) for line in lines]
    assert list(rows[0]) == ["timestamp", "input_length", "output_length", "hash_ids"]
    assert_allclose([list(row.values())[:3] for row in rows], drawn(requests), rtol=0, atol=1e-6)

    table = pl.read_csv(export(requests, tmp_path / "a.csv", format="vidur"))
    assert table.columns == ["arrived_at", "num_prefill_tokens", "num_decode_tokens"]
    assert_allclose(table.to_numpy(), drawn(requests), rtol=0, atol=1e-6)

    header, *rows = csv.reader(export(requests, tmp_path / "a.csv", format="azure").read_text().splitlines())
    assert header == ["TIMESTAMP", "ContextTokens", "GeneratedTokens"]
    start = datetime.datetime(2024, 1, 1)
    rows = [((datetime.datetime.fromisoformat(t) - start).total_seconds(), int(a), int(b)) for t, a, b in rows]
    assert_allclose(rows, drawn(requests), rtol=0, atol=1e-6)


def test_requests_are_cut_to_the_context_window(requests, tmp_path):
    with pytest.warns(UserWarning, match="cut to fit"):
        table = pl.read_csv(export(requests, tmp_path / "a.csv", format="vidur", max_tokens=4000))
    cuts = {(3, 5000): (3, 3997), (700, 5000): (700, 3300), (9000, 2): (3998, 2), (9000, 300): (3700, 300)}
    cuts[9000, 5000] = 2000, 2000
    assert_array_equal(table[:, 1:], [cuts.get((a, b), (a, b)) for a, b in drawn(requests)[:, 1:].tolist()])


@pytest.mark.parametrize(
    ("channels", "expected"),
    [
        ("request_latency_ms response_time_ms prompt_tokens completion_tokens", ("prompt_tokens", "completion_tokens")),
        ("request_latency_ms size GeneratedTokens", ("size", "GeneratedTokens")),
        ("request_bytes cached_input_tokens input_length output_tokens_per_s osl", ("input_length", "osl")),
        ("input_length response_time", None),
        ("request_latency_ms response_time_ms", None),
    ],
)
def test_tokens_are_never_times(channels, expected):
    assert find_channels(["gap", *channels.split()]) == expected


def test_an_fio_log(model_of, tmp_path):
    model = with_labels(model_of(gap=[0.001, 0.02], size=[512, 65_536], op=[0, 1]), {"op": ("R", "Write")})
    header, *lines = export(model, tmp_path / "a.iolog").read_text().splitlines()
    assert header == "fio version 3 iolog"
    assert [line.split()[2] for line in (*lines[:2], lines[-1])] == ["add", "open", "close"]
    stamps, _, actions, offsets, sizes = np.array([line.split() for line in lines[2:-1]]).T
    assert_allclose(np.c_[stamps.astype(int) / 1e6, sizes.astype(int), actions == "write"], drawn(model), atol=1e-6)
    assert len(set(offsets)) > 190 and not (offsets.astype(int) % 4096).any()


@pytest.mark.parametrize(
    ("address", "receiver"),
    [("239.129.2.3", "01005e010203"), ("255.255.255.255", "ff" * 6), ("10.0.0.1", "020000000002")],
)
def test_a_group_has_its_own_mac_address(packets, tmp_path, address, receiver):
    path = export(packets, tmp_path / "a.pcap", destination=f"{address}:5000")
    assert {frame[:6].hex() for frame in frames(path)} == {receiver}


def test_each_source_is_a_flow_and_frames_stay_whole(model_of, tmp_path):
    columns = {"gap": [0.001, 0.002], "size": [1518, 20_000], "source": [0, 1]}
    model = with_labels(model_of(**columns), {"source": ("lan", "video")})
    weights = np.array([[1, 0, 0], [0, 1, 0], [0, 1, 0]])[:, :, None]  # the size follows the source
    inner = jt.TransformedGaussian(jt.PoleBank.from_time_scales([5.0], weights), model.model.marginals, model.channels)
    with pytest.warns(UserWarning, match="over 1,514 bytes: split"):
        found = frames(export(with_labels(inner, model.labels), tmp_path / "a.pcap"))
    ports_and_sizes = {(int.from_bytes(frame[34:36]), len(frame)) for frame in found}
    assert ports_and_sizes == {(10_000, 1518), (10_001, 1514), (10_001, 20_000 % 1514)}


def test_a_duration_keeps_its_last_slot(model_of, tmp_path):
    table = pl.read_csv(export(model_of(gap=[0.1], size=[1, 2]), tmp_path / "a.csv", length=None, duration=10.0))
    assert len(table) == 100 and table["time"].max() == 10


def test_a_duration_keeps_the_busy_streams_of_a_model_made_in_one_piece(tmp_path):
    gaps = jt.Table.from_sample(np.random.default_rng(0).exponential(size=5000))
    model = jt.TransformedGaussian(jt.FractionalNoise.from_hurst(0.9), [gaps], ["gap"])
    with np.load(export(model, tmp_path / "a.npz", streams=2000, length=None, duration=200.0)) as saved:
        counts = np.isfinite(saved["gap"]).sum(axis=1)
    # A stream reaches a count if its first so many gaps fit, whatever comes after them.
    sums = np.asarray(jt.generate(model, jax.random.key(9), streams=2000, length=400))[..., 0].sum(axis=1)
    expected = np.mean(sums <= 200)
    assert expected > 0.1
    assert np.mean(counts >= 400) == pytest.approx(expected, abs=3 * np.sqrt(2 * expected / 2000))


@pytest.mark.parametrize(("name", "streams", "text"), [("a.csv", 1, "the stream has"), ("a.gaps", 3, "3 of the 3")])
def test_an_export_with_no_events_says_so(model_of, tmp_path, name, streams, text):
    with pytest.warns(UserWarning, match=f"{text} .*no events in 0.05 s.* longer duration"):
        export(model_of(gap=[0.1], size=[1, 2]), tmp_path / name, length=None, duration=0.05, streams=streams)


def test_a_model_that_overflows_writes_nothing(tmp_path):
    with pytest.raises(jt.InputError, match="NaN or infinity in the channel value"):
        export(jt.tarma(ar=[0.5], polynomial=[3e38, 3e38]), tmp_path / "a.npz")
    assert not list(tmp_path.iterdir())
