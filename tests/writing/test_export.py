import csv
import json
import os
import shutil
import subprocess

import jax
import numpy as np
import polars as pl
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jtraffic as jt
from jtraffic.writing import pieces
from tests.simulated import draw

KEY = jax.random.key(3)
STREAMS, LENGTH = 3, 200


def drawn(model):
    return draw(model, KEY, streams=STREAMS, length=LENGTH)


def export(model, path, **options):
    return jt.export(model, KEY, path, **{"streams": STREAMS, "length": LENGTH} | options)


@pytest.fixture(params=["whole", "in batches", "in blocks"])
def any_piece_size(request, monkeypatch):
    samples = {"whole": pieces.PIECE_SAMPLES, "in batches": 4 * LENGTH, "in blocks": 256}[request.param]
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", samples)


@pytest.fixture(scope="module")
def frames(model_of):
    """Sizes below the headers, at and just over the MTU, and far over it."""
    return model_of(gap=[0.001, 0.002], size=[0, 10, 1514, 1515, 3040, 40_000])


def test_npz_holds_one_array_for_each_channel(packets, tmp_path, any_piece_size):
    with np.load(*export(packets, tmp_path / "out.npz")) as saved:
        assert saved.files == ["gap", "size"]
        assert saved["gap"].dtype == np.float32
        assert_allclose(np.stack([saved["gap"], saved["size"]], axis=-1), drawn(packets), rtol=1e-3)
    assert os.listdir(tmp_path) == ["out.npz"]


@pytest.mark.parametrize(("name", "read"), [("out.csv", pl.read_csv), ("out.parquet", pl.read_parquet)])
def test_tables_have_a_row_for_each_event(packets, tmp_path, any_piece_size, name, read):
    table, expected = read(*export(packets, tmp_path / name)), drawn(packets)
    assert table.columns == ["stream", "time", "gap", "size"]
    assert_array_equal(table["stream"], np.repeat(range(STREAMS), LENGTH))
    assert_allclose(table["gap", "size"].to_numpy(), expected.reshape(-1, 2), rtol=1e-3)
    assert_allclose(table["time"], expected[:, :, 0].cumsum(axis=1).ravel(), atol=1e-6)


@pytest.mark.parametrize("name", ["out.npz", "out.csv.gz", "out.parquet"])
def test_a_duration_ends_each_stream_at_its_last_event_in_time(packets, tmp_path, any_piece_size, name):
    (path,) = export(packets, tmp_path / name, length=None, duration=0.9)
    for stream, expected in enumerate(drawn(packets)):
        times = expected[:, 0].cumsum()
        assert times[-1] > 0.9
        assert_allclose(jt.read_trace(path, stream=stream).values, expected[times <= 0.9], rtol=1e-3)


def test_a_stream_with_far_more_events_than_expected_still_fills_its_duration(tmp_path):
    latent = jt.PoleBank.from_time_scales([1e4], [[[1.0]]])
    model = jt.TransformedGaussian(latent, [jt.Table.from_sample([0.001, 1.0] * 100)], ["gap"])
    with np.load(*export(model, tmp_path / "out.npz", streams=8, length=None, duration=2.5005)) as saved:
        gaps = saved["gap"]
    expected = draw(model, KEY, streams=8, length=gaps.shape[1] + 1)[:, :, 0]
    expected = np.where(expected.cumsum(axis=1) <= 2.5005, expected, np.nan)
    assert gaps.shape[1] > 1000 > (~np.isnan(gaps)).sum(axis=1).min()
    assert_array_equal(np.pad(gaps, [(0, 0), (0, 1)], constant_values=np.nan), expected)


def test_parts_make_up_the_whole(packets, tmp_path):
    (part,) = export(packets, tmp_path / "part.npz", streams=2, first=1)
    assert_allclose(jt.read_trace(part, stream=2).values, drawn(packets)[2], rtol=1e-3)
    with pytest.warns(UserWarning, match="several streams; read stream 1"):
        jt.read_trace(part)
    assert [path.name for path in export(packets, tmp_path / "a.pcap.gz", streams=2, first=1)] == [
        "a-0001.pcap.gz",
        "a-0002.pcap.gz",
    ]
    assert [path.name for path in export(packets, tmp_path / "{stream}.gaps")] == ["0.gaps", "1.gaps", "2.gaps"]


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(("extension", "resolution"), [("pcap", 1e-9), ("mgn", 1e-6), ("ns3", 1e-3), ("jsonl", 1e-3)])
def test_events_read_back_after_more_than_a_day(model_of, tmp_path, monkeypatch, extension, resolution):
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 384)
    rng = np.random.default_rng(1)
    gaps = np.concatenate([rng.exponential(2000, 500), rng.uniform(0, 1e-5, 500)])
    model = model_of(gap=gaps, size=rng.integers(60, 1400, 1000), output_length=rng.integers(1, 99, 1000))
    expected = jt.read_trace(*export(model, tmp_path / "exact.npz", streams=1))
    trace = jt.read_trace(*export(model, tmp_path / f"out.{extension}", streams=1))
    assert expected["gap"].sum() > 86_400
    assert_array_equal(trace.values[:, -1 - (extension == "jsonl")], expected["size"][1:])
    assert_allclose(trace["gap"], expected["gap"][1:], rtol=0, atol=1.01 * resolution)
    assert_allclose(trace["gap"].cumsum(), expected["gap"][1:].cumsum(), rtol=0, atol=1.3 * resolution)


def test_a_gap_list_reads_back(packets, tmp_path):
    path = export(packets, tmp_path / "out.txt", format="omnet")[1]
    assert_allclose(np.loadtxt(path), drawn(packets)[1, :, 0], rtol=1e-6)
    assert_array_equal(jt.read_trace(path)["gap"], np.loadtxt(path))


def test_mahimahi_keeps_the_bytes_brought_by_every_millisecond(packets, tmp_path):
    path = export(packets, tmp_path / "out.down")[0]
    gaps, sizes = drawn(packets)[0].T
    crossings = np.searchsorted(sizes.cumsum(), np.arange(1500, sizes.sum() + 1, 1500))
    assert_array_equal(np.loadtxt(path, int), np.rint(gaps.cumsum()[crossings] * 1e3))
    assert_allclose(jt.read_trace(path)["gap"], np.diff(np.loadtxt(path)) / 1e3)


def test_mooncake_has_a_fresh_hash_for_each_block(model_of, tmp_path):
    model = model_of(gap=[0.0, 1.0], ContextTokens=[1, 512, 513, 5000], GeneratedTokens=[7, 9])
    rows = [json.loads(line) for line in export(model, tmp_path / "out.jsonl")[0].read_text().splitlines()]
    assert {(row["input_length"], len(row["hash_ids"])) for row in rows} == {(1, 1), (512, 1), (513, 2), (5000, 10)}
    hashes = [number for row in rows for number in row["hash_ids"]]
    assert len(set(hashes)) == len(hashes)


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
def test_tshark_finds_valid_packets_that_add_up_to_each_frame(frames, tmp_path):
    with pytest.warns(UserWarning, match="padded|split"):
        path = export(frames, tmp_path / "out.pcap", destination="198.51.100.7:9999")[0]
    fields = ["frame.time_epoch", "frame.len", "ip.checksum.status", "udp.checksum.status", "udp.dstport", "_ws.expert"]
    command = ["tshark", "-n", "-r", path, "-oip.check_checksum:TRUE", "-oudp.check_checksum:TRUE", "-Tfields"]
    rows = [
        line.split("\t")
        for line in subprocess.check_output(command + [f"-e{f}" for f in fields], text=True).splitlines()
    ]
    assert {tuple(row[2:]) for row in rows} == {("1", "1", "9999", "")}
    times, lengths = np.array([row[:2] for row in rows], float).T
    gaps, sizes = drawn(frames)[0].T
    moments, starts = np.unique(times, return_index=True)
    assert (lengths.min(), lengths.max()) == (42, 1514)
    assert_allclose(moments, gaps.cumsum()[sizes > 0], rtol=0, atol=1e-9)
    assert_array_equal(np.add.reduceat(lengths, starts), np.maximum(sizes[sizes > 0], 42))


def test_labels_are_written_as_text_and_never_as_formulas(model_of, tmp_path, monkeypatch):
    model = model_of(**{"gap": [0.5, 1.0], "=kind": [0, 1, 2]})
    labels = ("I", 'a,"b', "=1+1")
    monkeypatch.setattr(type(model), "labels", {"=kind": labels})
    expected = [labels[int(code)] for code in drawn(model)[0, :, 1]]
    with export(model, tmp_path / "out.csv")[0].open() as file:
        assert [row["'=kind"] for row in csv.DictReader(file)][:LENGTH] == [x.replace("=", "'=") for x in expected]
    for name in ("out.npz", "out.parquet"):
        trace = jt.read_trace(*export(model, tmp_path / name), stream=0, group="=kind")
        assert [trace.labels["=kind"][int(code)] for code in trace["=kind"]] == expected


@pytest.mark.parametrize(
    ("name", "options", "message"),
    [
        ("out.txt", {}, "--format"),
        ("out.csv", {"format": "xls"}, "unknown"),
        ("out.npz.gz", {}, "gzip"),
        ("out.csv", {"duration": 1.0}, "either"),
        ("out.csv", {"length": None}, "either"),
        ("out.csv", {"length": 1.5}, "whole number"),
        ("out.csv", {"streams": 0}, "--streams is 0"),
        ("out.csv", {"first": -1}, "--first"),
        ("out.csv", {"length": None, "duration": float("nan")}, "--duration"),
        ("out.csv", {"streams": 10**9, "length": 10**9}, "over the limit"),
        ("out.pcap", {"streams": 10**6}, "a file for each stream"),
        ("out.pcap", {"mtu": 5}, "--mtu"),
        ("out.mgn", {"destination": "x\n0 ON"}, "--destination"),
        ("out.jsonl", {}, "tokens"),
    ],
)
def test_bad_requests_are_refused_before_anything_is_written(packets, tmp_path, name, options, message):
    with pytest.raises(jt.InputError, match=message):
        export(packets, tmp_path / name, **options)
    assert not os.listdir(tmp_path)


def test_models_without_usable_gaps(tmp_path):
    with pytest.raises(jt.InputError, match="no channel 'gap'"):
        export(jt.tarma(), tmp_path / "out.pcap")
    with pytest.raises(jt.InputError, match="gave a gap of -"):
        export(jt.tarma(channel="gap"), tmp_path / "out.gaps")
    assert pl.read_csv(*export(jt.tarma(), tmp_path / "out.csv")).columns == ["stream", "value"]


@pytest.mark.parametrize("name", ["out.npz", "out.csv", "out.parquet", "out.pcap"])
def test_a_write_that_fails_leaves_the_old_output(packets, tmp_path, name):
    resource = pytest.importorskip("resource")
    paths = export(packets, tmp_path / name)
    before, allowed = [path.read_bytes() for path in paths], resource.getrlimit(resource.RLIMIT_FSIZE)
    resource.setrlimit(resource.RLIMIT_FSIZE, (1000, allowed[1]))
    try:
        with pytest.raises(OSError, match="too large"):
            jt.export(packets, jax.random.key(4), tmp_path / name, streams=STREAMS, length=LENGTH)
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, allowed)
    assert sorted(tmp_path.iterdir()) == paths
    assert [path.read_bytes() for path in paths] == before


def test_a_model_that_needs_its_length_in_advance_fills_a_duration(tmp_path, any_piece_size):
    model = jt.Slotted(jt.fgn(0.8), slot=0.25)
    with np.load(*export(model, tmp_path / "out.npz", length=None, duration=25.0)) as saved:
        assert_array_equal(saved["gap"], np.full((STREAMS, 100), 0.25))
        assert np.isfinite(saved["size"]).all()


def test_alternating_sizes_fit_and_still_alternate(read, tmp_path):
    trace = read("time,size\n" + "".join(f"{0.01 * i:.2f},{(100, 1500)[i % 2]}\n" for i in range(1000)))
    with np.load(*export(jt.fit(trace), tmp_path / "out.npz")) as saved:
        assert np.all(np.abs(np.diff(saved["size"])) == 1400)
