"""The load testers' and fio's share of consumers.py. Each runs the very command that `jtraffic generate` prints."""

import contextlib
import json
import os
import re
import shutil
import subprocess
import sys
import threading
import time
from collections.abc import Callable, Iterator
from http.server import BaseHTTPRequestHandler, ThreadingHTTPServer
from pathlib import Path

import numpy as np
import polars as pl

LOAD = ["--rate", "10", "--duration", "10", "--exact"]
ANSWER_SECONDS = 0.5  # five mean gaps, so that a tool that waited for answers would fall behind
VIDUR = """
import json, sys
from vidur.config import TraceRequestLengthGeneratorConfig as Config
from vidur.request_generator.trace_request_length_generator import TraceRequestLengthGenerator as Loader
rows = Loader(Config(trace_file=sys.argv[1], max_tokens=10**6)).trace_df.sort_index()
print(json.dumps(rows[["arrived_at", "num_prefill_tokens", "num_decode_tokens"]].values.tolist()))
"""

Compare = Callable[..., bool]


def generate(model: str, name: str, *options: str) -> tuple[np.ndarray, list[str]]:
    """The events, as time and the channels but `gap`, and the commands that replay the file."""
    command = [sys.executable, "-m", "jtraffic.cli", "generate", model, *LOAD]
    cut = ["--max-tokens", "2000"] * model.startswith("llm")
    subprocess.run([*command, *cut, "-o", "events.csv"], check=True, capture_output=True)
    printed = subprocess.run([*command, *cut, *options, "-o", name], check=True, capture_output=True, text=True).stdout
    events = pl.read_csv("events.csv").drop("stream", "gap").to_numpy()
    return np.c_[events[:, 0], events[:, 1:].round()], re.findall(r"^  (.*)", printed, re.MULTILINE)


@contextlib.contextmanager
def server() -> Iterator[tuple[str, list[tuple[float, dict]]]]:
    """A server on loopback that notes each POST, and answers it slowly as a language model would."""
    seen: list[tuple[float, dict]] = []

    class Handler(BaseHTTPRequestHandler):
        def do_GET(self) -> None:
            self.answer("application/json", json.dumps({"data": [{"id": "model"}]}))

        def do_POST(self) -> None:
            moment, body = time.monotonic(), json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            seen.append((moment, body))
            time.sleep(ANSWER_SECONDS)
            chat, usage = {"role": "assistant", "content": "a"}, {"prompt_tokens": 1, "completion_tokens": 1}
            choice = {"index": 0, "text": "a", "message": chat, "delta": chat, "finish_reason": "stop"}
            text = json.dumps({"id": "1", "object": "chat.completion", "choices": [choice], "usage": usage})
            if body.get("stream"):
                self.answer("text/event-stream", f"data: {text}\n\ndata: [DONE]\n\n")
            else:
                self.answer("application/json", text)

        def answer(self, kind: str, text: str) -> None:
            self.send_response(200)
            self.send_header("Content-Type", kind)
            self.send_header("Content-Length", str(len(text)))
            self.end_headers()
            self.wfile.write(text.encode())

        def log_message(self, *_: object) -> None:
            pass

    ThreadingHTTPServer.request_queue_size = 256
    with ThreadingHTTPServer(("127.0.0.1", 0), Handler) as running:
        threading.Thread(target=running.serve_forever, daemon=True).start()
        try:
            yield f"http://127.0.0.1:{running.server_port}", seen
        finally:
            running.shutdown()


def run(command: str, python: str | None = None) -> None:
    """In a shell that finds the tools of that Python."""
    path = os.pathsep.join([*([str(Path(python).parent)] if python else []), os.environ["PATH"]])
    environment = os.environ | {"PATH": path, "PYTHONPATH": "", "NO_PROXY": "127.0.0.1", "HF_HUB_OFFLINE": "1"}
    done = subprocess.run(["timeout", "-k", "9", "300", "sh", "-c", command], env=environment, capture_output=True)
    if done.returncode:
        print(f"{command} failed:\n{(done.stdout + done.stderr).decode(errors='replace')[-2000:]}")


def check_fio(compare: Compare) -> bool:
    """The first command, which keeps the times. The log of submission latencies says when each I/O was issued."""
    events, (command, _) = generate("ethernet", "out.iolog")
    run(f"{command.partition('  #')[0]} --write_lat_log=seen")
    log = np.loadtxt("seen_slat.1.log", delimiter=",", usecols=(0, 3))  # milliseconds and bytes
    events[:, 1] = np.ceil(events[:, 1] / 512) * 512
    return compare("fio, reads", log / [1e3, 1], events)


def check_locust(compare: Compare, python: str) -> bool:
    events, _ = generate("ethernet", "arrivals.csv")
    shutil.copy(Path(__file__).resolve().parents[1] / "docs" / "locustfile.py", ".")
    with server() as (url, seen):
        run(f"ARRIVALS=arrivals.csv locust -f locustfile.py --headless --users 1 --host {url}", python)
    found = np.array([(moment, float(body["size"])) for moment, body in sorted(seen, key=lambda x: x[0])])
    return compare("Locust, requests", found.reshape(-1, 2), events, in_order=False)


def check_llm_tester(compare: Compare, title: str, format: str, python: str, tokenizer: str) -> bool:
    """Compares the times and the output tokens asked for."""
    reuse = ["--prefix-reuse", "0.3"] * (format != "azure")
    events, commands = generate("llm", "out.csv" if format == "azure" else "out.jsonl", "--format", format, *reuse)
    flags = {
        "vllm": f"--tokenizer {tokenizer} --disable-tqdm",
        "aiperf": f"--tokenizer {tokenizer} --no-gpu-telemetry --no-server-metrics --ui none",
        "guidellm": f"--tokenizer kind=hf_auto,model={tokenizer} --disable-progress",
        "inference-perf": f"--tokenizer.pretrained_model_name_or_path {tokenizer}",
    }
    with server() as (url, seen):
        command = next(line for line in commands if title in line).partition("  #")[0]
        command = command.replace("URL", url).replace("MODEL", "model")
        run(f"{command} {flags[title]}", python)
    asked = sorted((moment, body.get("max_completion_tokens") or body.get("max_tokens")) for moment, body in seen)
    return compare(f"{title}, requests", np.array(asked, float).reshape(-1, 2), events[:, ::2], in_order=False)


def check_vidur(compare: Compare, python: str) -> bool:
    events, _ = generate("llm", "out.csv", "--format", "vidur")
    loaded = subprocess.run([python, "-c", VIDUR, "out.csv"], check=True, capture_output=True, text=True).stdout
    return compare("Vidur's loader of lengths, requests", np.array(json.loads(loaded.splitlines()[-1])), events)
