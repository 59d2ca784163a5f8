"""The printed commands must make each tool measure what the file holds."""

import io
import runpy
import shlex
import subprocess
import sys
from pathlib import Path
from unittest import mock

import jax
import pytest

import jtraffic as jt
from jtraffic.models.wrappers.labelled import with_labels
from jtraffic.writing.export import write_streams

UNSET = dict.fromkeys(["duration", "max_tokens", "mtu", "packet_size", "prefix_reuse"])


def commands(model, path, format, length=200):
    options = {"streams": 1, "first": 0, "distributed": False, "destination": "127.0.0.1:5000"} | UNSET
    return write_streams(model, jax.random.key(3), path, length=length, format=format, **options).commands


def value(command, flag):
    words = shlex.split(command)
    return words[words.index(flag) + 1]


@pytest.fixture(scope="module")
def requests(model_of):
    return model_of(gap=[0.0001, 0.7], input_length=[3, 700, 9000], output_length=[2, 300, 5000])


def test_load_testers_hold_output_lengths_and_never_wait_for_answers(requests, tmp_path):
    aiperf = commands(requests, tmp_path / "a", "mooncake", 3000)[0]
    assert value(aiperf, "--extra-inputs") == "ignore_eos:true"
    assert aiperf.startswith("AIPERF_HTTP_CONNECTION_LIMIT=3000 aiperf")
    assert "--streaming" in aiperf.split()
    (command,) = commands(requests, tmp_path / "a", "azure", 3000)
    assert value(command, "--api.streaming") == "true"
    assert value(command, "--load.worker_max_concurrency") == "3000"
    assert value(command, "--load.worker_max_tcp_connections") == "3000"


def test_vidur_predicts_up_to_the_longest_request(requests, tmp_path):
    (command,) = commands(requests, tmp_path / "a", "vidur", 3000)
    flag = "--random_forrest_execution_time_predictor_config_prediction_max_tokens_per_request"
    assert value(command, flag) == str(219 * 64)  # the first multiple of 64 from 9,000 + 5,000 on
    with pytest.warns(UserWarning, match="profiles end at 16,384"):
        commands(jt.scale(requests, size=2), tmp_path / "a", "vidur")


@pytest.mark.parametrize("labels", [("read", "write", "trim"), ("RA", "WS", "D"), ("Read", "W", "Discard")])
def test_fio_gets_a_written_file_and_whole_sectors(model_of, tmp_path, labels):
    model = with_labels(model_of(gap=[0.001, 0.02], size=[700, 4096], op=[0, 1, 2]), {"op": labels})
    path = tmp_path / "a: $b.iolog"
    deep, dealt = commands(model, path, "fio")
    rows = [line.split() for line in path.read_text().splitlines()[3:-1]]
    assert {row[2] for row in rows} == {"read", "write", "trim"}
    expected = [[*row[:4], {"700": "1024", "4096": "4096"}[row[4]]] for row in rows if row[2] != "trim"]

    for command, logs in ((deep, ["log"]), (dealt, range(16))):
        # A shell function stands in for fio, and prints its arguments.
        script = f'fio() {{ echo "$@"; }}; {command}'
        done = subprocess.run(["sh", "-c", script], cwd=tmp_path, check=True, capture_output=True, text=True)
        fill, replay = map(str.split, done.stdout.splitlines())
        assert {"--rw=write", "--size=1024m", "--filename=jtraffic.scratch"} <= set(fill)
        names = [f"jtraffic.scratch.{log}" for log in logs]
        assert {"--direct=1", f"--read_iolog={':'.join(names)}"} <= set(replay)
        assert {"--iodepth=128", "--numjobs=16"} & set(replay)
        played = [line.split() for name in names for line in (tmp_path / name).read_text().splitlines()[3:-1]]
        assert sorted(played) == sorted(expected)


def test_a_log_of_fio_keeps_its_actions_for_the_writer():
    actions = ["read", "write", "trim", "read"]
    lines = "".join(f"{100 * row} a {action} 0 4096\n" for row, action in enumerate(actions))
    trace = jt.read_trace(io.StringIO(f"fio version 3 iolog\n{lines}"))
    assert trace.channels == ("gap", "size", "action")
    assert [trace.labels["action"][int(code)] for code in trace["action"]] == actions[1:]


@pytest.mark.parametrize(
    ("channel", "labels", "sent"),
    [
        ("op", ("get", "MKCOL", "-"), {"GET", "MKCOL"}),
        ("method", ("LOCK", "BAN", "M-SEARCH"), {"LOCK", "BAN", "M-SEARCH"}),
    ],
)
def test_any_method_is_sent_as_it_is(model_of, tmp_path, channel, labels, sent):
    model = with_labels(model_of(gap=[0.001, 0.02], size=[700, 4096], **{channel: [0, 1, 2]}), {channel: labels})
    commands(model, tmp_path / "a", "access-log")
    assert {line.split('"')[1].split()[0] for line in (tmp_path / "a").read_text().splitlines()} == sent


def test_the_locustfile_encodes_a_path_once(monkeypatch):
    for name in ("gevent", "gevent.pool", "locust"):
        monkeypatch.setitem(sys.modules, name, mock.Mock(FastHttpUser=mock.Mock))
    user = runpy.run_path(Path(__file__).parents[2] / "docs" / "locustfile.py")["Replay"].send
    user(sender := mock.Mock(), {"path": "http://a.org/é b#1/50%/%20?q=a&r", "method": "PURGE"})
    assert sender.client.request.call_args.args == ("PURGE", "/%C3%A9%20b%231/50%25/%20?q=a&r")
