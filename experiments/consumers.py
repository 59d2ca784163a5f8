"""Give exported files to the tools that they are for, and compare what those send with what was generated.

usage: python experiments/consumers.py [--TOOL-python PYTHON ...] [--tokenizer NAME] [--only NAME ...]
                                       [--keys MODEL TRACE]
needs: Linux, and Debian's iproute2, tshark, tcpreplay, mgen, g++, libns3-dev and fio. For each of AIPerf, vLLM,
GuideLLM, inference-perf, Locust and Vidur, a Python that has it, and for the first four a tokenizer in Hugging Face's
cache that takes 2,000 tokens, such as HuggingFaceTB/SmolLM2-135M-Instruct.

--keys gives a model that has keys, and its trace. Objects are replayed against nginx by k6 and Locust, addresses by
fio, and tshark reads flows. That needs nginx and k6, and for other caches' policies a Python that has libcachesim.

The script moves into a network namespace that holds only loopback, so no packet leaves the machine.
"""

import argparse
import os
import signal
import subprocess
import sys
import tempfile
import time
import warnings
from collections.abc import Sequence
from pathlib import Path

import consumers_keys as keys
import consumers_services as services
import jax
import numpy as np

import jtraffic as jt

EVENTS, PAYLOAD = 1000, 1472
SOURCE = Path(__file__).resolve().with_suffix(".cc")
LLM_TESTERS = {"aiperf": "mooncake", "vllm": "mooncake", "guidellm": "guidellm", "inference-perf": "azure"}
PYTHON_TOOLS = [*LLM_TESTERS, "locust", "vidur"]


def output(*command: object) -> str:
    return subprocess.run(list(map(str, command)), check=True, capture_output=True, text=True, timeout=300).stdout


def export(name: str, **samples: np.ndarray) -> np.ndarray:
    """Write one stream of a model with these laws, and give its events with times in place of gaps."""
    latent = jt.PoleBank.from_time_scales([5.0], np.eye(len(samples))[:, :, None])
    model = jt.TransformedGaussian(latent, [jt.Table.from_sample(x) for x in samples.values()], tuple(samples))
    with warnings.catch_warnings(action="ignore", category=UserWarning):
        jt.export(model, jax.random.key(0), name, streams=1, length=EVENTS)
    events = np.array(jt.generate(model, jax.random.key(0), streams=1, length=EVENTS)[0], float)
    events[:, 0] = events[:, 0].cumsum()
    return events


def captured(field: str, *sender: object) -> np.ndarray:
    """The time and one field of each packet that the sender puts on loopback."""
    command = ["dumpcap", "-q", "-i", "lo", "-B", "64", "-f", "udp dst port 5000", "-w", "seen.pcapng"]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as capture:
        try:
            time.sleep(2)
            output(*sender)
            time.sleep(1)
        finally:
            capture.send_signal(signal.SIGINT)
    fields = output("tshark", "-n", "-r", "seen.pcapng", "-Tfields", "-eframe.time_relative", f"-e{field}")
    return np.array(fields.split(), float).reshape(-1, 2)


def split(events: np.ndarray, smallest: int, largest: int) -> np.ndarray:
    packets = []
    for moment, size in events:
        sizes = [largest] * int(size // largest) + [size % largest] * bool(size % largest)
        if sizes[-1] < smallest:
            sizes[-2:] = sizes[-2] + sizes[-1] - smallest, smallest
        packets += [(moment, size) for size in sizes]
    return np.array(packets)


def split_as_ns3(events: np.ndarray) -> np.ndarray:
    """The client always sends the remainder, and never less than its own header of 12 bytes."""
    return np.array(
        [(t, part) for t, size in events for part in [PAYLOAD] * int(size // PAYLOAD) + [max(size % PAYLOAD, 12)]]
    )


def compare(title: str, seen: np.ndarray, expected: np.ndarray, *, in_order: bool = True) -> bool:
    arrange = np.array if in_order else np.sort
    same = np.array_equal(arrange(seen[:, 1:].ravel()), arrange(expected[:, 1:].ravel()))
    print(f"{title}: {len(seen):,} of {len(expected):,}, sizes {'equal' if same else 'DIFFER'}", end="")
    late = seen[:, 0] - expected[:, 0] if same else np.array([np.nan])
    errors = 1e3 * np.abs(late - np.median(late))
    median, most = np.quantile(errors, [0.5, 0.99])
    over = np.flatnonzero(errors > 100) + 1
    where = f"; over 100 ms for {len(over)}, from number {over[0]} to {over[-1]}" if len(over) else ""
    print(f", timing error {median:.2f} ms in the median and {most:.2f} ms at 99%{where}", flush=True)
    return same


def check_packet_tools(title: str, gaps: np.ndarray, sizes: np.ndarray) -> Sequence[bool]:
    events = export("out.pcap", gap=gaps, size=sizes)
    seen = captured("frame.len", "tcpreplay", "-q", "-i", "lo", "out.pcap")
    results = [compare(f"tcpreplay, {title}", seen, split(events, 42, 1514))]

    events = export("out.mgn", gap=gaps, size=sizes)
    seen = captured("udp.length", "mgen", "input", "out.mgn") - [0, 8]
    # MGEN starts flows that fall due together in any order.
    results.append(compare(f"mgen, {title}", seen, split(events, 28, PAYLOAD), in_order=False))

    events = export("out.ns3", gap=gaps, size=sizes)
    seen = np.array(output("./replay", "out.ns3").split(), float).reshape(-1, 2) / [1e3, 1]
    return [*results, compare(f"ns-3, {title}", seen, split_as_ns3(events))]


def check_packets() -> Sequence[bool]:
    libraries, rng = (
        [f"-lns3-{name}" for name in ("applications", "internet", "network", "core")],
        np.random.default_rng(0),
    )
    output("g++", "-std=c++17", SOURCE, "-o", "replay", *libraries)
    bursts = np.concatenate([np.zeros(500), rng.exponential(0.002, 495), np.full(5, 1.0)])
    return [
        *check_packet_tools("packets in bursts", bursts, rng.integers(60, 1400, 1000)),
        *check_packet_tools("video frames", np.full(9, 0.005), rng.integers(500, 30_000, 1000)),
    ]


def check_keys(path: str, trace: str, pythons: dict[str, str | None]) -> Sequence[bool]:
    reading, results = jt.load(path).reading, []
    if "object" in reading:
        results.append(keys.check_web(path, trace, pythons["locust"]))
    if "address" in reading:
        results.append(keys.check_addresses(path))
    if ("object" in reading or "address" in reading) and pythons["libcachesim"]:
        results.append(keys.check_policies(path, trace, pythons["libcachesim"]))
    if reading.get("session") == "flow":
        results.append(keys.check_flows(path))
    return results


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    for tool in (*PYTHON_TOOLS, "libcachesim"):
        parser.add_argument(f"--{tool}-python", dest=tool, type=os.path.abspath, metavar="PYTHON")
    parser.add_argument("--tokenizer", metavar="NAME")
    parser.add_argument(
        "--keys", nargs=2, action="append", default=[], type=os.path.abspath, metavar=("MODEL", "TRACE")
    )
    parser.add_argument("--only", nargs="+", choices=["packets", "fio", "keys", *PYTHON_TOOLS])
    options = parser.parse_args()
    if "INSIDE_NAMESPACE" not in os.environ:
        command = ["unshare", "--map-root-user", "--net", sys.executable, *sys.argv]
        return subprocess.run(command, env=os.environ | {"INSIDE_NAMESPACE": "1"}).returncode
    output("ip", "link", "set", "lo", "up")
    pythons, results = vars(options), []
    with tempfile.TemporaryDirectory() as folder:
        os.chdir(folder)
        for tool in options.only or ["packets", "fio", "keys", *PYTHON_TOOLS]:
            if tool == "packets":
                results += check_packets()
            elif tool == "fio":
                results.append(services.check_fio(compare))
            elif tool == "keys":
                results += [result for pair in options.keys for result in check_keys(*pair, pythons)]
            elif not pythons[tool] or (tool in LLM_TESTERS and not options.tokenizer):
                print(f"{tool}: not checked; give --{tool}-python{' and --tokenizer' * (tool in LLM_TESTERS)}")
            elif tool in LLM_TESTERS:
                format = LLM_TESTERS[tool]
                results.append(services.check_llm_tester(compare, tool, format, pythons[tool], options.tokenizer))
            else:
                check = services.check_locust if tool == "locust" else services.check_vidur
                results.append(check(compare, pythons[tool]))
    return int(not all(results))


if __name__ == "__main__":
    sys.exit(main())
