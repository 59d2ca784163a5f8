import gzip
import json

import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main
from jtraffic.reading.files import recordings
from tests.reading.logs.samples import COMMON, EVENTS, rows

pytestmark = pytest.mark.filterwarnings("error")


def write(folder, texts):
    for name, text in texts.items():
        (folder / name).write_bytes(gzip.compress(text.encode()) if name.endswith(".gz") else text.encode())
    return [str(folder / name) for name in texts]


def test_rotated_logs_are_one_recording(tmp_path):
    parts = {"access.log": (), "access.log.1": (3,), "access.log.2.gz": (1, 2), "access.log.10.gz": (0,)}
    paths = write(tmp_path, {name: rows(COMMON, order=part).rstrip() for name, part in parts.items()})
    for source in (paths, tmp_path / "access.log*", tmp_path):
        assert jt.read_trace(source).values.tolist() == EVENTS


@pytest.mark.parametrize(
    "names",
    [
        ("a.log.10.gz", "a.log.2", "a.log"),
        ("a.log-20240304.gz", "a.log-20240305", "a.log"),
        ("a-2024-03-04.log.gz", "a-2024-03-05.log", "a.log"),
        ("part2.csv", "part10.csv", "part11.csv"),
    ],
)
def test_the_oldest_file_comes_first(tmp_path, names):
    paths = write(tmp_path, {name: f"gap,size\n0.5,{at}\n" for at, name in enumerate(names)})
    assert jt.read_trace(paths[::-1])["size"].tolist() == [0, 1, 2]


def test_only_the_rotations_of_one_log_are_gathered():
    names = ["a.log", "b.log", "a.log.1.gz", "x/a.log.2", "run.1", "run.2", "c-20240304.log", "c-20240305.log"]
    assert recordings(names) == [["a.log", "a.log.1.gz"], "b.log", *names[3:]]


def test_what_cannot_be_joined(tmp_path):
    paths = write(tmp_path, {"a.csv": "gap\n0.5\n", "b.parquet": "PAR1"})
    for source, message in [(paths, "b.parquet: only text"), (tmp_path, "is a folder"), (paths[:1] * 2, "named twice")]:
        with pytest.raises(jt.InputError, match=message):
            jt.read_trace(source)


def test_the_command_takes_rotated_logs_a_format_and_several_groups(tmp_path):
    line = "{e}.250 GET /a{i} {n}"
    paths = write(tmp_path, {"a.log": rows(line, order=(2, 3)), "a.log.1.gz": rows(line, order=(0, 1))})
    flags = ["--log-format", "$msec $request_method $uri $bytes_sent", "--group", "method", "--group", "path"]
    found = json.loads(CliRunner().invoke(main, ["describe", *paths, *flags, "--json"]).stdout)
    assert (found["events"], found["duration"], set(found["channels"])) == (3, 7, {"gap", "size", "method", "path"})
