"""Workloads with keys, made by plain loops, and plain measures of them."""

from collections import Counter, OrderedDict, defaultdict

import numpy as np

import jtraffic as jt
from jtraffic.fitting.entities.keyed import with_entities
from jtraffic.models.wrappers.labelled import with_labels


def shop(events=6000, seed=0):
    """Visitors who ask for popular pages and for short-lived articles. A page keeps its size and its method."""
    rng, rows = np.random.default_rng(seed), []
    popularity = 1 / np.arange(1, 801) ** 0.9
    for client, start in enumerate(np.cumsum(rng.exponential(1.0, events))):
        for time in start + np.cumsum(rng.lognormal(0, 1.5, rng.geometric(1 / 8))):
            lasting = rng.random() < 0.7
            page = rng.choice(800, p=popularity / popularity.sum()) if lasting else 1000 + int(time + rng.random() * 5)
            size = int(np.random.default_rng(page).lognormal(8, 1.2))
            rows.append((time, size, f"/page/{page}", f"visitor{client}", "POST" if page % 7 == 3 else "GET"))
        if len(rows) > events:
            break
    return dict(
        zip(("time", "size", "path", "client", "method"), map(list, zip(*sorted(rows), strict=True)), strict=True)
    )


def disk(events=6000, seed=0):
    """A log that grows by records of any size, a table that is scanned again and again, and hot pages. In sectors."""
    rng, log, scan, rows = np.random.default_rng(seed), 10**6, 0, []
    for kind in rng.choice(3, events, p=[0.3, 0.3, 0.4]):
        sectors = (8 * rng.integers(1, 5), 128, 8)[kind]
        rows.append(
            (512 * sectors, (log, 4 * 10**6 + 128 * (scan % 500), 8 * 10**6 + 16 * (rng.zipf(1.3) % 9973))[kind])
        )
        log, scan = log + sectors * (kind == 0), scan + (kind == 1)
    return {"gap": rng.exponential(0.001, events), "size": [x for x, _ in rows], "lba": [x for _, x in rows]}


def packets(flows=120, seed=0):
    """Two-way TCP to port 443, in which the large packets come from the server, and one-way UDP to port 53."""
    rng, rows = np.random.default_rng(seed), []
    for flow, start in enumerate(np.cumsum(rng.exponential(0.5, flows))):
        tcp = flow % 4 > 0
        ends = (f"10.0.0.{flow % 5}", 40_000 + flow), ("10.9.9.9", 443 if tcp else 53)
        for place, time in enumerate(start + np.cumsum(rng.exponential(0.2, rng.integers(6, 30) if tcp else 2))):
            reply = tcp and (place == 1 or (place > 2 and rng.random() < 0.6))
            source, target = ends[::-1] if reply else ends
            rows.append((time, 1400 if reply and place > 2 else 60, "tcp" if tcp else "udp", *source, *target))
    names = "time", "size", "protocol", "src", "src_port", "dst", "dst_port"
    return dict(zip(names, map(list, zip(*sorted(rows), strict=True)), strict=True))


def fitted(trace):
    """The trace's keys over a model that has only its distributions, which takes no time to fit."""
    latent = jt.PoleBank.from_time_scales([0.01], np.eye(len(trace.channels))[:, :, None])
    model = jt.TransformedGaussian(latent, [jt.Table.from_sample(x) for x in trace.values.T], trace.channels)
    return with_entities(with_labels(model, trace.labels), [trace], 0, None)


def first_stream(model, key, length):
    """Cut from streams of the one shape that these tests ask for, since another would be compiled anew."""
    assert length <= 14_000
    return {name: rows[0, :length] for name, rows in jt.generate_keyed(model, key, streams=2, length=14_000).items()}


def hit_rate(keys, room, renew=True):
    """Of an LRU cache, or without `renew` of a FIFO one."""
    cache, hits = OrderedDict(), 0
    for key in keys:
        hits += key in cache
        cache[key] = None
        if renew:
            cache.move_to_end(key)
        if len(cache) > room:
            cache.popitem(last=False)
    return hits / len(keys)


def rows_by_key(keys):
    rows = defaultdict(list)
    for row, key in enumerate(keys):
        rows[key].append(row)
    return list(rows.values())


def top_share(keys, most=10):
    return sum(count for _, count in Counter(keys).most_common(most)) / len(keys)


def sequential_share(addresses, sizes):
    ends = [address + size // 512 for address, size in zip(addresses, sizes, strict=True)]
    return np.mean([address in ends[max(row - 8, 0) : row] for row, address in enumerate(addresses)])
