"""Sessions and lives, on traces from plain loops whose habits are known."""

import json
from collections import Counter
from types import SimpleNamespace

import jax
import numpy as np
import polars as pl
import pytest
from click.testing import CliRunner
from scipy.stats import ks_2samp

import jtraffic as jt
from jtraffic.cli import main
from jtraffic.evaluation.keys import KeyCheck, with_keys_laid
from jtraffic.models.entities.source import KeySource, KeyStream
from jtraffic.plots.keys import keys as key_panels
from tests import keyed

KEY = jax.random.key(2)
PAGES, IMAGES = 12, 3


def table(rows, *names):
    return dict(zip(("time", *names), map(list, zip(*sorted(rows), strict=True)), strict=True))


def drawn(model, length=6000, **options):
    columns = {name: rows[0] for name, rows in jt.generate_keyed(model, KEY, length=length, **options).items()}
    columns |= {name: np.array(labels)[columns[name].astype(int)] for name, labels in model.labels.items()}
    return pl.DataFrame(columns).with_columns(time=pl.col("gap").cast(pl.Float64).cum_sum())


def pauses(rows, session="user"):
    return rows.select(pl.col("time").diff().over(session)).to_series().drop_nulls().to_numpy()


@pytest.fixture(scope="module")
def site_trace():
    """A visitor logs in, and reads pages, each with images of its own. The first has a path that no other takes."""
    rng = np.random.default_rng(0)
    rows = [(step / 2, 7777 + step, f"/secret/{step}", "odd", "GET") for step in range(12)]
    for user, time in enumerate(np.cumsum(rng.exponential(2.0, 400))):
        rows.append((time, 300, "/login", f"u{user}", "POST"))
        for page in rng.choice(PAGES, rng.integers(1, 6), replace=False):
            time += rng.lognormal(1, 0.5)
            rows.append((time, 12_345 + 1000 * page, f"/page/{page}", f"u{user}", "GET"))
            rows += [(time + (n + 1) / 50, 2000, f"/page/{page}/{n}", f"u{user}", "GET") for n in range(IMAGES)]
    return jt.read_trace(table(rows, "size", "path", "user", "method"), object="path", session="user", group="method")


@pytest.fixture(scope="module")
def site(site_trace):
    return keyed.fitted(site_trace)


@pytest.fixture(scope="module")
def chat():
    """A turn holds the one before and its answer, and comes after that has been written at 50 tokens a second."""
    rng, rows = np.random.default_rng(0), []
    for user, time in enumerate(np.cumsum(rng.exponential(3.0, 500))):
        prompt, tier = 0, ("free", "paid")[user % 2]
        for _ in range(rng.geometric(0.25)):
            prompt, answer = prompt + int(rng.integers(20, 200)), int(rng.integers(50, 900))
            rows.append((time, prompt, answer, tier, f"c{user}"))
            time, prompt = time + answer / 50 + rng.exponential(5), prompt + answer
    columns = table(rows, "input_tokens", "output_tokens", "tier", "user")
    return keyed.fitted(jt.read_trace(columns, session="user", group="tier"))


def test_a_page_brings_its_images_and_a_visit_starts_with_the_login(site, site_trace, tmp_path):
    rows = pl.read_csv(jt.export(site, KEY, tmp_path / "out.csv", streams=1, length=5000, names=site_trace)[0])
    rows = rows.with_columns(later=pl.col("path").shift(-1).over("user"))
    pages = rows.filter(pl.col("path").str.contains(r"^/page/\d+$"), pl.col("later").is_not_null())
    assert (pages["later"] == pages["path"] + "/0").mean() > 0.95
    assert (rows.unique("user", keep="first")["path"] == "/login").mean() > 0.98
    assert ((rows["method"] == "POST") == (rows["path"] == "/login")).all()
    secrets = rows.filter(pl.col("path").str.starts_with("/secret"))
    assert secrets.group_by("user").len()["len"].max() < 12 or not secrets["path"].is_sorted()


def test_no_move_of_a_single_visitor_is_stored(site):
    assert site.users.pool.common == 1 + PAGES * (1 + IMAGES)


def test_more_users_keep_their_pauses_and_a_higher_rate_shortens_them(site):
    before, more, faster = (drawn(jt.scale(site, **by)) for by in ({}, {"users": 4}, {"rate": 4}))
    for rows in (more, faster):
        assert before["time"][-1] / rows["time"][-1] == pytest.approx(4, rel=0.1)
    assert ks_2samp(pauses(before).round(3), pauses(more).round(3)).statistic < 0.05
    assert np.quantile(pauses(faster), 0.9) == pytest.approx(np.quantile(pauses(before), 0.9) / 4, rel=0.1)
    with pytest.raises(jt.InputError, match="no users"):
        jt.scale(site.model, users=2)


def test_a_schedule_brings_more_users_or_says_that_it_shortens_pauses(site, tmp_path):
    jt.save(site, tmp_path / "model.json")
    words = ["generate", str(tmp_path / "model.json"), "--rate=60", "--duration=100", "-o", str(tmp_path / "a.csv")]
    assert "shortens the pauses" in CliRunner().invoke(main, [*words, "--exact"]).stderr
    assert abs(len(pl.read_csv(tmp_path / "a.csv")) - 6000) <= 1
    assert "shortens" not in CliRunner().invoke(main, [*words, "--more-users"]).stderr
    rows = pl.read_csv(tmp_path / "a.csv")
    assert len(rows) == pytest.approx(6000, rel=0.12)
    assert np.quantile(pauses(rows), 0.9) == pytest.approx(np.quantile(pauses(drawn(site)), 0.9), rel=0.15)


@pytest.mark.parametrize("mixed", [False, True])
def test_sessions_with_their_own_time_do_not_depend_on_the_block(site, mixed):
    model = jt.mix({"a": site, "b": jt.scale(site, size=2)}) if mixed else site
    whole = jt.generate_keyed(model, KEY, streams=2, length=12_000)
    blocks = list(jt.stream_keyed(model, KEY, block=777, first=1, length=12_000))
    assert whole["gap"].min() >= 0
    for name, rows in whole.items():
        assert np.array_equal(np.concatenate([block[name][0] for block in blocks]), rows[1]), name


def test_keys_in_32_bits_stay_apart(site):
    wide, narrow = (jt.generate_keyed(site, KEY, streams=3, length=6000, int32=x) for x in (False, True))
    for name in ("path", "user"):
        pairs = set(zip(wide[name].ravel(), np.asarray(jax.numpy.asarray(narrow[name])).ravel(), strict=True))
        assert len(pairs) == len(np.unique(wide[name])) == len(np.unique(narrow[name]))


def test_the_verdict_finds_sessions_without_journeys(site, site_trace):
    def faults(model):
        return {each.name for each in jt.assess(model, site_trace).findings if each.aspect == "keys" and each.level}

    frame = site_trace.entities.frame
    entities = type(site_trace.entities)(frame.with_columns(frame["session"].shuffle(0)), site_trace.entities.columns)
    aimless = keyed.fitted(jt.Trace(site_trace.channels, site_trace.values, site_trace.labels, entities=entities))
    assert faults(site) == set() and "moves that several sessions make" in faults(aimless)


def test_the_picture_of_journeys_has_the_share_of_moves_that_many_make(site, site_trace):
    """Three moves in four go on within a page, as about 100 sessions do, and most others are made by under 50."""
    check = KeyCheck(site, site_trace, 0)
    list(check.laid_over([np.float32(site_trace.values)[None]]))
    found = SimpleNamespace(assessment=SimpleNamespace(keys=check.figures()))
    (panel,) = (each for each in key_panels(found) if each.title.startswith("Journeys"))
    for shares in (panel.trace, panel.streams[0]):
        assert np.interp([1, 60, 200], panel.at, shares) == pytest.approx([1, 0.75, 0], abs=0.02)


def test_anonymise_leaves_no_exact_size_of_a_file(site, tmp_path):
    jt.save(jt.anonymise(site), tmp_path / "safe.json")
    numbers = set((tmp_path / "safe.json").read_text().replace("[", ",").replace("]", ",").split(","))
    assert not numbers & {str(12_345 + 1000 * page) for page in range(PAGES)}


def test_the_cache_that_dimension_finds_reaches_the_hit_rate(site, site_trace, tmp_path):
    jt.save(site, path := tmp_path / "model.json")
    words = ["dimension", str(path), "--streams=6", "--hit-rate"]
    need = json.loads(CliRunner().invoke(main, [*words, "0.6", "--json"]).stdout)
    paths = site_trace.entities.frame["object"].to_list()
    assert need["low"] <= need["median"] <= need["high"]
    assert keyed.hit_rate(paths, 0.8 * need["median"]) < 0.6 < keyed.hit_rate(paths, 1.2 * need["median"])
    assert "unbounded" in CliRunner().invoke(main, [*words, "0.9999"]).stdout


def test_names_bring_queries_and_agents_and_keep_a_mix_apart(site, site_trace, tmp_path):
    line = '{} - - [01/Jan/2026:00:00:00 +0000] "{} {}?q=1 HTTP/1.1" 200 {:.0f} "-" "agent of {}"\n'
    frame, methods = site_trace.entities.frame, np.array(site_trace.labels["method"])[site_trace["method"].astype(int)]
    rows = zip(frame["session"], methods, frame["object"], site_trace["size"], frame["session"], strict=True)
    (tmp_path / "access.log").write_text("".join(line.format(*row) for row in rows))
    both = jt.mix({"a": site, "b": jt.scale(site, size=2)})
    with pytest.warns(UserWarning):
        found = pl.read_csv(
            jt.export(both, KEY, tmp_path / "a.csv", streams=1, length=3000, names=tmp_path / "access.log")[0]
        )
    assert found["path"].str.contains(r"\?q=1").all() and found["agent"].str.starts_with("agent of ").all()
    assert found.group_by("user").agg(pl.col("agent").n_unique())["agent"].max() == 1
    assert not set(found.filter(source="a")["path"]) & set(found.filter(source="b")["path"])


def test_a_turn_holds_its_history_waits_for_the_answer_and_keeps_its_tier(chat):
    def before(name):
        return pl.col(name).shift().over("user")

    rows = drawn(chat).with_columns(
        added=pl.col("input_tokens") - before("input_tokens") - before("output_tokens"),
        spare=pl.col("time") - before("time") - before("output_tokens") / 50,
    )
    assert rows["added"].is_between(20, 199).mean() > 0.99 and (rows["spare"] > -0.01).mean() > 0.99
    assert rows.group_by("user").agg(pl.col("tier").n_unique())["tier"].max() == 1


def test_aiperf_gets_what_each_turn_adds_and_the_delay_after_the_answer(chat, tmp_path):
    (path,) = jt.export(chat, KEY, tmp_path / "out.jsonl", streams=1, length=3000, format="aiperf")
    turns = Counter()
    later = []
    for row in map(json.loads, path.read_text().splitlines()):
        own = {"delay"} if turns[row["session_id"]] else {"timestamp", "hash_ids"}
        assert set(row) == {"session_id", "input_length", "output_length"} | own
        turns[row["session_id"]] += 1
        later += [(row["input_length"], row["delay"])] if "delay" in row else []
    assert np.mean(later, axis=0) == pytest.approx([109.5, 5000], rel=0.15)


def test_a_key_is_written_before_it_is_read_and_keeps_its_ttl():
    rng, rows = np.random.default_rng(0), []
    for key, time in enumerate(np.cumsum(rng.exponential(1.0, 800))):
        steps, ttl = ["set", *["get"] * rng.geometric(0.3), *["del"] * (key % 2)], int(rng.choice([60, 300, 3600]))
        times = time + np.cumsum(rng.exponential(3, len(steps)))
        rows += [(at, op, ttl, f"k{key}") for at, op in zip(times, steps, strict=True)]
    model = keyed.fitted(jt.read_trace(table(rows, "op", "ttl", "key"), object="key", group="op", columns="ttl"))
    made = drawn(model, 10_000).with_columns(before=pl.col("op").shift().over("key").fill_null("del"))
    assert (made.filter(op="get")["before"] != "del").mean() > 0.98
    assert made.group_by("key").agg(pl.col("ttl").n_unique())["ttl"].max() == 1


def test_keys_of_journeys_are_written_first_and_keep_their_ttl():
    """A client writes a key, and reads it again and again. Another client comes later, reads it and deletes it."""
    rng, rows = np.random.default_rng(0), []
    for key, time in enumerate(np.cumsum(rng.exponential(1.0, 500))):
        reads, ttl = rng.geometric(0.3), int(rng.choice([60, 300, 3600]))
        steps = zip(["set", *["get"] * reads, "get", "del"], [key] * (reads + 1) + [-1 - key] * 2, strict=True)
        times = time + np.cumsum(rng.exponential(3, reads + 3))
        rows += [(at, op, ttl, f"k{key}", f"u{user}") for at, (op, user) in zip(times, steps, strict=True)]
    columns = table(rows, "op", "ttl", "key", "user")
    model = keyed.fitted(jt.read_trace(columns, object="key", session="user", group="op", columns="ttl"))
    made = drawn(model, 10_000).with_columns(before=pl.col("op").shift().over("key").fill_null("del"))
    assert (made.filter(op="get")["before"] != "del").mean() > 0.98
    assert made.group_by("key").agg(pl.col("ttl").n_unique())["ttl"].max() == 1
    assert made.group_by("user").agg(pl.col("key").n_unique())["key"].mean() < 1.1


def laid_over(model, trace):
    """The sessions over the trace's own events, which are the same in any blocks."""
    source, events = KeySource(model, (0,)), np.float32(trace.values)
    values, keys = with_keys_laid(source, 0, events)
    stream = KeyStream(source, 0)
    start = np.concatenate([stream.add(part)[0] for part in np.array_split(events, 37)])
    assert len(start) > len(events) / 2 and np.array_equal(start, values[: len(start)])
    return pl.DataFrame(dict(zip(trace.channels, values.T, strict=True)) | keys).with_columns(
        time=pl.col("gap").cum_sum()
    )


def test_a_session_comes_when_its_source_does():
    """One source is busy in the first half of each 200 seconds, and the other in the second. They share their pages."""
    rng, rows = np.random.default_rng(0), []
    for user, time in enumerate(np.cumsum(rng.exponential(2.0, 800))):
        tenant, first = "ab"[int(time // 100 % 2)], 4 * rng.integers(5)
        rows += [(time + step / 5, 100 + step, tenant, f"u{user}", first + step) for step in range(4)]
    trace = jt.read_trace(table(rows, "size", "tenant", "user", "page"), session="user", object="page", by="tenant")
    made = laid_over(keyed.fitted(trace), trace).with_columns(pl.col("time") + min(rows)[0])
    tenants = np.array(trace.labels["source"])[made["source"].to_numpy().astype(int)]
    assert np.mean((tenants == "b") == (made["time"].to_numpy() // 100 % 2 == 1)) > 0.95
    assert made.group_by("session").agg(pl.col("source").n_unique())["source"].max() == 1


def test_bulky_requests_come_when_the_inner_model_has_them(site_trace):
    values = np.array(site_trace.values)
    values[3000:3400:40, site_trace.channels.index("size")] = 5e7
    trace = jt.Trace(site_trace.channels, values, site_trace.labels, entities=site_trace.entities)
    made = laid_over(keyed.fitted(trace), trace)
    assert made.filter(pl.col("size") > 1e6)["time"].to_list() == pytest.approx(
        trace["gap"].cumsum()[3000:3400:40], abs=0.01
    )


def test_aiperf_refuses_sessions_whose_prompts_hold_no_history(tmp_path):
    rng = np.random.default_rng(0)
    columns = {"gap": rng.random(400), **{name: rng.integers(1, 99, 400) for name in ("input_tokens", "output_tokens")}}
    model = keyed.fitted(jt.read_trace(columns | {"user": np.arange(400) // 4}, session="user"))
    with pytest.raises(jt.InputError, match="hold their history"):
        jt.export(model, KEY, tmp_path / "out.jsonl", streams=1, length=100, format="aiperf")


def test_writes_stay_in_their_zone():
    rng = np.random.default_rng(0)
    writes = rng.random(3000) < 0.3
    offsets = 4096 * np.where(writes, rng.integers(500_000, 550_000, 3000), rng.integers(10**6, size=3000))
    columns = {
        "gap": rng.random(3000),
        "size": rng.choice([4096, 8192], 3000),
        "op": np.where(writes, "w", "r").tolist(),
    }
    made = drawn(keyed.fitted(jt.read_trace(columns | {"offset": offsets}, address="offset", group="op")))
    inside = made.group_by("op").agg((pl.col("offset") / 4096).is_between(460_000, 570_000).mean()).sort("op")["offset"]
    assert inside[0] < 0.15 and inside[1] > 0.95


def test_a_tcp_flow_opens_at_once_closes_and_has_the_traces_hosts(flows, tmp_path):
    (path,) = jt.export(flows, KEY, tmp_path / "out.pcap", streams=1, length=6000)
    back = jt.read_trace(path, session="flow", protocol="tcp", src="198.18.0.0/15", dst="198.18.0.0/15")
    rows = back.entities.frame.with_columns(time=back["gap"].cumsum(), size=back["size"])
    assert (rows["client"].n_unique(), rows["server"].n_unique()) == (5, 1)
    openings = rows.group_by("session").head(3).group_by("session").agg(pl.col("time").diff().max(), pl.max("size"))
    assert (openings["time"] <= 0.501).mean() > 0.99 and (openings["size"] < 100).mean() > 0.99


def test_in_a_fit_by_direction_a_packets_source_is_its_senders():
    trace = jt.read_trace(keyed.packets(), session="flow", columns="size", by="direction")
    made = drawn(keyed.fitted(trace))
    assert (made["source"].str.starts_with("from 10.9.9.9") == (made["reply"] == 1)).all()
