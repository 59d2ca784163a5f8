import json
import shutil
import subprocess

import jax
import numpy as np
import polars as pl
import pytest

import jtraffic as jt
from jtraffic.writing import pieces
from jtraffic.writing.formats.web import as_path
from tests import keyed

KEY = jax.random.key(5)


@pytest.mark.parametrize("format", ["csv", "parquet", "npz"])
def test_tables_hold_the_keys_that_python_gives(shop, tmp_path, format, monkeypatch):
    monkeypatch.setattr(pieces, "PIECE_SAMPLES", 2**15)  # so that a stream comes in several pieces
    (path,) = jt.export(shop, KEY, tmp_path / f"out.{format}", streams=2, length=14_000)
    found = {"csv": pl.read_csv, "parquet": pl.read_parquet, "npz": np.load}[format](path)
    wanted = jt.generate_keyed(shop, KEY, streams=2, length=14_000)
    assert all(np.array_equal(np.ravel(found[name]), wanted[name].ravel()) for name in ("path", "client", "size"))


def test_npz_pads_the_keys_of_shorter_streams(shop, tmp_path):
    found = np.load(jt.export(shop, KEY, tmp_path / "out.npz", streams=3, duration=20)[0])
    assert np.array_equal(found["path"] == -1, np.isnan(found["gap"])) and np.isnan(found["gap"]).any()


def test_names_are_the_traces_with_their_sizes_methods_and_popularity(shop, shop_trace, tmp_path):
    (path,) = jt.export(shop, KEY, tmp_path / "out.csv", streams=1, length=6000, names=shop_trace)
    found, table = pl.read_csv(path), keyed.shop()
    real = set(zip(table["path"], table["size"], table["method"], strict=True))
    assert set(found["path"]) <= set(table["path"]) and found["path"].mode()[0] == "/page/0"
    assert np.mean([row in real for row in found.select("path", "size", "method").rows()]) > 0.99
    assert keyed.hit_rate(found["path"].to_list(), 100) == pytest.approx(keyed.hit_rate(table["path"], 100), abs=0.03)


def test_objects_beyond_the_traces_borrow_names_or_bust_the_cache(shop, shop_trace, tmp_path):
    options = {"streams": 2, "length": 14_000, "names": shop_trace}
    with pytest.warns(UserWarning, match="hit too often"):
        jt.export(shop, KEY, tmp_path / "out.csv", **options)
    found = pl.read_csv(jt.export(shop, KEY, tmp_path / "out.csv", cache_bust=True, **options)[0])["path"]
    assert found.n_unique() == len(np.unique(jt.generate_keyed(shop, KEY, streams=2, length=14_000)["path"]))
    assert set(found.str.replace(r"\?v=\d+$", "")) <= set(keyed.shop()["path"])


def test_a_name_stays_text(shop, tmp_path):
    names = jt.read_trace({"gap": [1.0, 1.0], "path": ['=HYPERLINK("x")'] * 2}, object="path")
    for name in ("out.csv", "out.log"):
        with pytest.warns(UserWarning, match="hit too often"):
            jt.export(shop, KEY, tmp_path / name, streams=1, length=50, names=names)
    assert set(pl.read_csv(tmp_path / "out.csv")["path"]) == {'\'=HYPERLINK("x")'}
    assert " /=HYPERLINK(%22x%22) HTTP/1.1" in (tmp_path / "out.log").read_text()


@pytest.mark.parametrize(
    ("name", "path"),
    [("https://host.example/a?b=1", "/a?b=1"), ("@host.example", "/@host.example"), ("/a b\n%20%", "/a%20b%0A%20%25")],
)
def test_a_path_never_names_a_host(name, path):
    assert as_path(name) == path


@pytest.mark.parametrize(
    ("name", "options"),
    [("out.pcap", {"names": "log"}), ("out.csv", {"cache_bust": True}), ("out.csv", {"names": "missing.log"})],
)
def test_unsuitable_options_are_refused(shop, tmp_path, name, options):
    with pytest.raises((jt.InputError, FileNotFoundError)):
        jt.export(shop, KEY, tmp_path / name, streams=1, length=50, **options)
    assert list(tmp_path.iterdir()) == []


def test_k6_and_the_access_log_have_the_requests_of_the_table(shop, tmp_path):
    options = {"streams": 1, "length": 6000}
    table = pl.read_csv(jt.export(shop, KEY, tmp_path / "out.csv", **options)[0])
    wanted = [(method, f"/object/{path}", str(who)) for method, path, who in table["method", "path", "client"].rows()]

    script, data = jt.export(shop, KEY, tmp_path / "load.js", **options)
    rows = list(map(json.loads, data.read_text().splitlines()))
    assert f'open("./{data.name}")' in script.read_text()
    assert [(row["method"], row["path"], row["session"]) for row in rows] == wanted
    assert [row["time"] for row in rows] == pytest.approx(table["time"].to_list(), abs=1e-6)

    (log,) = jt.export(shop, KEY, tmp_path / "out.txt", format="access-log", **options)
    fields = [line.split() for line in log.read_text().splitlines()]
    assert [(words[5][1:], words[6], words[2]) for words in fields] == wanted
    back = jt.read_trace(log, object="path", session="client")
    assert back["size"].tolist() == table["size"][1:].to_list()
    assert back.entities.frame["session"].n_unique() == table["client"][1:].n_unique()


def test_fio_uses_the_addresses(disk, tmp_path):
    (path,) = jt.export(disk, KEY, tmp_path / "out.iolog", streams=1, length=6000)
    offsets = [int(line.split()[3]) for line in path.read_text().splitlines() if " read " in line]
    assert offsets == (512 * keyed.first_stream(disk, KEY, 6000)["lba"]).tolist()


def test_a_capture_reads_back_with_its_flows(flows, tmp_path):
    (path,) = jt.export(flows, KEY, tmp_path / "out.pcap", streams=1, length=14_000)
    back = jt.read_trace(path, session="flow", src="198.18.0.0/15", dst="198.18.0.0/15")
    made = {name: values[1:] for name, values in keyed.first_stream(flows, KEY, 14_000).items()}
    assert keyed.rows_by_key(back.entities.frame["session"]) == keyed.rows_by_key(made["flow"])
    assert all(np.array_equal(back.entities.frame[name], made[name]) for name in ("protocol", "port"))
    assert np.array_equal(back["size"], made["size"])


@pytest.mark.skipif(not shutil.which("tshark"), reason="tshark is not installed")
@pytest.mark.parametrize("mtu", [None, 500])
@pytest.mark.filterwarnings("ignore:.*split into packets")
def test_tshark_finds_whole_conversations(flows, tmp_path, mtu):
    (path,) = jt.export(flows, KEY, tmp_path / "out.pcap", streams=1, length=6000, mtu=mtu)
    fields = "tcp.stream", "tcp.flags", "_ws.malformed", "ip.checksum.status", "_ws.expert.severity"
    command = ["tshark", "-r", path, "-o", "ip.check_checksum:TRUE", "-T", "fields", *(f"-e{x}" for x in fields)]
    rows = [line.split("\t") for line in subprocess.check_output(command, text=True).splitlines()]
    made = keyed.first_stream(flows, KEY, 6000)
    assert len({row[0] for row in rows} - {""}) == len(set(made["flow"][made["protocol"] == 6]))
    assert sum(int(row[1] or "0", 16) == 2 for row in rows) == len({row[0] for row in rows} - {""})
    assert {(row[2], row[3]) for row in rows} == {("", "1")}
    warning = 0x600000  # as for a lost or an unseen segment, or one out of order
    assert not [row for row in rows if any(int(level) >= warning for level in row[4].split(",") if level)]
