import signal
import subprocess
import sys
import time
from pathlib import Path

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main


@pytest.fixture
def model(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("jtraffic.engine.xla.cache.enable_compilation_cache", lambda: None)
    jt.save(model := jt.tarma(ar=[0.5], polynomial=[1.0, 0.1], channel="gap"), "model.json")
    return model


def generate(*arguments):
    return CliRunner().invoke(main, ["generate", "model.json", *arguments])


@pytest.mark.optimised  # two programs that are not optimised round differently
def test_the_seed_is_the_key(model):
    result = generate("--streams", "2", "--first", "1", "--length", "50", "--seed", "7", "-o", "out.npz")
    assert (result.stdout, result.stderr) == ("wrote 2 streams of 50 events to out.npz\n", "device: cpu\n")
    expected = jt.generate(model, jax.random.key(7), streams=2, length=50, first=1)
    np.testing.assert_array_equal(np.load("out.npz")["gap"], expected[:, :, 0])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["-o", "out.csv"], "--length"),
        (["--length", "5", "--seed", str(2**32), "-o", "out.csv"], "--seed"),
        (["--length", "5", "--format", "csv", "-o", "model.json"], "the model itself"),
        (["--length", "5", "-o", "absent/out.csv"], "no such folder"),
        (["--length", "5", "--exact", "-o", "out.csv"], "--exact needs"),
        (["--length", "5", "--holds", "rate", "-o", "out.csv"], "--holds is for --schedule"),
        (["--length", "20000000000", "-o", "out.gaps"], "lasts over"),
        (["--duration", "5e6", "--packet-size", "9", "-o", "out.ns3"], "49 days"),
        (["--length", "5", "--rate", "0", "-o", "out.csv"], "--rate is 0"),
        (["--length", "5", "--max-tokens", "9", "-o", "out.csv"], "input and output tokens"),
        (["--length", "5", "--prefix-reuse", "0.5", "-o", "out.csv"], "needs hash_ids"),
    ],
)
def test_bad_requests_get_one_line(model, arguments, message):
    result = generate(*arguments)
    assert result.exit_code == 1
    assert message in result.output
    assert result.output.count("\n") == 1


@pytest.mark.parametrize("stop", [signal.SIGINT, signal.SIGTERM, signal.SIGKILL])
def test_a_stopped_run_leaves_the_old_output(model, tmp_path, stop):
    (output := tmp_path / "out.gaps").write_text("old")
    # A test runner in the background hands down an ignored SIGINT.
    script = "import signal, jtraffic.cli; signal.signal(2, signal.default_int_handler); jtraffic.cli.main()"
    command = [sys.executable, "-c", script, "generate", "model.json", "--length", "1000000000", "-o", output]
    with subprocess.Popen(command, stderr=subprocess.PIPE, text=True) as run:
        while run.poll() is None and not any(path.stat().st_size for path in tmp_path.glob(".*/*.partial")):
            time.sleep(0.02)
        run.send_signal(stop)
        assert "Traceback" not in run.communicate()[1]
    assert run.returncode == (-stop if stop == signal.SIGKILL else 128 + stop)
    assert output.read_text() == "old"
    left = {path for path in tmp_path.rglob("*") if path.name not in ("model.json", "out.gaps")}
    assert {path.suffix for path in left} == ({".partial"} if stop == signal.SIGKILL else set())


def test_a_schedule_sets_the_counts_and_the_end(model, tmp_path):
    (tmp_path / "day.csv").write_text("time,requests\n2025-03-01 09:00,300\n2025-03-01 09:01,0\n2025-03-01 09:02,70\n")
    result = generate("--schedule", "day.csv", "--exact", "--format", "mgen", "--packet-size", "99", "-o", "my file")
    assert result.stdout == "wrote 1 stream of 180 s to my file\nreplay with:\n  mgen input 'my file'\n"
    times = [float(line.split()[0]) for line in (tmp_path / "my file").read_text().splitlines()]
    assert np.histogram(times, [0, 60, 120, 180, np.inf])[0].tolist() == [300, 0, 70, 0]


def test_the_flags_that_a_doubtful_schedule_names_settle_it(model, tmp_path):
    (tmp_path / "two.csv").write_text("time,host,value\n0,a,60\n0,b,600\n180,a,60\n180,b,600\n")
    arguments = ["--schedule", "two.csv", "--exact", "-o", "out.gaps"]
    assert "--where 'host=a'" in generate(*arguments).output
    assert "--holds 'req/min'" in generate(*arguments, "--where", "host=a").output
    generate(*arguments, "--where", "host=a", "--holds", "req/min")
    assert len((tmp_path / "out.gaps").read_text().splitlines()) == 180


def test_too_many_sources_are_refused_before_any_is_read(model):
    result = CliRunner().invoke(main, ["mix", *["absent.json"] * 257, "-o", "all.json"])
    assert "at most 256 sources" in result.output


def test_a_rate_with_a_length_scales_the_model(model):
    generate("--rate", "200", "--length", "50", "-o", "out.npz")
    expected = jt.generate(model, jax.random.key(0), streams=2, length=50)[:1, :, 0] / 200
    np.testing.assert_allclose(np.load("out.npz")["gap"], expected, rtol=1e-5)


def test_models_are_mixed_under_the_names_of_their_files(model):
    result = CliRunner().invoke(main, ["mix", "model.json", "model.json", "--rates", "3,1", "-o", "both.json"])
    assert result.output == "wrote both.json: mix, in events a second, of model 1 at 3; model 2 at 1\n"
    assert jt.load("both.json").labels == {"source": ("model 1", "model 2")}


def test_slots_hold_the_counts_of_the_stream(model):
    result = generate("--slot", "4.5", "--duration", "47", "-o", "load.csv")
    assert result.stdout == "wrote 1 stream of 10 slots to load.csv\n"
    times = np.cumsum(jt.generate(model, jax.random.key(0), streams=2, length=50)[0, :, 0])
    rows = np.genfromtxt("load.csv", delimiter=",", names=True)
    np.testing.assert_array_equal(rows["events"], np.histogram(times, 4.5 * np.arange(11))[0])
    np.testing.assert_allclose(rows["time"], 4.5 * np.arange(1, 11))
    assert "write csv, parquet or npz" in generate("--slot", "1", "--length", "5", "-o", "load.pcap").output


def test_slots_count_each_label(model):
    jt.save(mixed := jt.mix([model, model], [3, 1], names=["a", "b"]), "model.json")
    generate("--slot", "4.5", "--length", "3", "-o", "load.csv")
    events = np.asarray(jt.generate(mixed, jax.random.key(0), length=128)[0])
    header, *rows = (line.split(",") for line in Path("load.csv").read_text().splitlines())
    assert header[-2:] == ["source=a", "source=b"]
    counts = np.histogram2d(events[:, 0].cumsum(), events[:, -1], [4.5 * np.arange(4), [0, 1, 2]])[0]
    np.testing.assert_array_equal(np.array(rows, float)[:, -2:], counts)
    refusal = generate("--slot", "1", "--length", "5", "--names", "absent.log", "-o", "load.csv").output
    assert "--names is for single requests" in refusal


def test_streams_go_on_after_a_trace(model):
    """Its last gap is 3 deviations long, and the next keeps half of that."""
    np.savetxt("past.csv", [1.0, 0.9, 1.1, 1.3], header="gap", comments="")
    result = generate("--after", "past.csv", "--streams", "400", "--length", "1", "-o", "next.npz")
    assert result.exit_code == 0, result.output
    assert np.load("next.npz")["gap"].mean() == pytest.approx(1.15, abs=4 * 0.087 / 20)
