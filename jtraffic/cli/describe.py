"""`jtraffic describe`: how a trace was understood, and its statistics."""

import os
import textwrap
from contextlib import suppress
from importlib import resources
from typing import TYPE_CHECKING, Any

import click

import jtraffic as jt
from jtraffic.cli import say
from jtraffic.cli.files import is_model_file, load_model, load_trace, with_disclosures
from jtraffic.cli.options import json_option, trace_options
from jtraffic.cli.output import finite, json_text
from jtraffic.errors import InputError
from jtraffic.messages import aligned

if TYPE_CHECKING:
    import numpy as np

_QUANTILES = {"min": 0.0, "median": 0.5, "p90": 0.9, "p99": 0.99, "p99.9": 0.999, "max": 1.0}
_WINDOWS = {"second": 1, "minute": 60, "hour": 3_600}
_LAGS = (1, 10, 100)
_COLUMNS = ("mean", "cv", "min", "median", "p99", "max")


@click.command()
@click.argument("sources", metavar="TRACE... | MODEL", nargs=-1, required=True)
@json_option
@trace_options
def describe(sources: tuple[str, ...], as_json: bool, **options: Any) -> None:
    """Show a trace's statistics, or what a model reveals.

    TRACE is a table (text, JSON, Excel, Parquet, NumPy), a capture, or the log of a web server, a proxy, a database, a
    load test, a disk, Zeek, tcpdump, a batch system or a video tool, packed or not; - is standard input. Several files,
    such as rotated logs, are read as one recording. For a capture, the largest flows are listed.

    For a MODEL, it lists what someone who is given the file can learn from it.
    """
    if len(sources) == 1 and (is_model_file(sources[0]) or _is_ready_model(sources[0])):
        from jtraffic.sharing.disclosure import disclosures

        model = load_model(sources[0])
        if as_json:
            return say(json_text({"model": model.summary(), "reveals": disclosures(model)}))
        return say(with_disclosures(f"model: {model.summary()}\nthe file reveals:", model))
    summary = _summarise(load_trace(list(sources) if len(sources) > 1 else sources[0], **options))
    return say(json_text(summary) if as_json else _as_text(summary))


def _is_ready_model(source: str) -> bool:
    is_name = source.replace("-", "").isalnum() and not os.path.exists(source)
    return is_name and (resources.files("jtraffic.data") / f"{source}.json").is_file()


def _summarise(trace: "jt.Trace") -> dict[str, Any]:
    import numpy as np

    with np.errstate(all="ignore"):  # what overflows is shown as missing
        duration = trace["gap"].sum() if "gap" in trace.channels else None
        summary: dict[str, Any] = {"events": len(trace), "duration": duration}
        summary["rate"] = len(trace) / duration if duration else None
        summary["load"] = trace[trace.work].clip(0).sum() / duration if duration and trace.work else None
        summary |= {"work": trace.work, **(_peaks(trace) if duration else {})}
        channels = {name: _channel(trace[name], trace.labels.get(name)) for name in trace.channels}
    return finite(summary | {"channels": channels, "notes": list(trace.notes)})


def _peaks(trace: "jt.Trace") -> dict[str, dict[str, float | None]]:
    """Events and work a second, in the busiest window of each width that the trace can show."""
    import numpy as np

    from jtraffic.reading.schedule.counts import counts_of_trace, step_of_trace
    from jtraffic.stats.slots import peak_rate

    times, step = trace["gap"].cumsum(), step_of_trace(trace) or 0
    amounts = {"peak_load": trace[trace.work].clip(0)} if trace.work else {}
    with suppress(InputError):  # a series of unknown values has no rate of events
        counts = counts_of_trace(trace)
        amounts = {"peak_rate": np.ones(len(trace)) if counts is None else counts} | amounts

    def peak(values: np.ndarray, window: float) -> float | None:
        whole_steps = step * round(window / step) if step else window
        return peak_rate(times, values, whole_steps) if 0.999 * step <= window <= times[-1] else None

    return {key: {name: peak(values, width) for name, width in _WINDOWS.items()} for key, values in amounts.items()}


def _channel(values: "np.ndarray", labels: tuple[str, ...] | None) -> dict[str, Any]:
    import numpy as np

    from jtraffic.stats.hurst import summarise

    if labels is not None:
        counts = np.bincount(values.astype(int), minlength=len(labels))
        return {"labels": dict(zip(labels, counts.tolist(), strict=True))}
    varies = values.min() < values.max()
    mean, deviation = (values.mean(), values.std()) if varies else (values[0], 0.0)
    summary = {"mean": mean, "std": deviation, "cv": deviation / abs(mean) if mean else None}
    summary |= dict(zip(_QUANTILES, np.quantile(values, list(_QUANTILES.values())), strict=True))
    if varies:
        centred = (values - mean) / deviation
        lags = [lag for lag in _LAGS if lag < len(values)]
        summary["autocorrelation"] = {str(lag): centred[lag:] @ centred[:-lag] / len(values) for lag in lags}
        summary["hurst"] = summarise(values)
    return summary


def _as_text(summary: dict[str, Any]) -> str:
    totals = [("duration", "{} s"), ("rate", "{} events/s"), ("load", "{1} {0} per s")]
    shown = (form.format(_figure(summary[key]), summary["work"]) for key, form in totals if summary[key])
    lines = [", ".join([f"{summary['events']:,} events", *shown])]
    for key, unit in (("peak_rate", "events/s"), ("peak_load", f"{summary['work']} per s")):
        if peaks := [f"{_figure(peak)} in the busiest {name}" for name, peak in summary.get(key, {}).items() if peak]:
            lines.append(f"peak {unit}: {', '.join(peaks)}")
    numeric = {name: channel for name, channel in summary["channels"].items() if "labels" not in channel}
    rows = [["channel", *_COLUMNS, *(f"acf {lag}" for lag in _LAGS)]]
    for name, channel in numeric.items():
        correlations = [channel.get("autocorrelation", {}).get(str(lag)) for lag in _LAGS]
        figures = [_figure(channel[key]) for key in _COLUMNS]
        rows.append([name, *figures, *("-" if value is None else f"{value:.3f}" for value in correlations)])
    lines += ["", *aligned(rows, left=[0])]
    for name, channel in summary["channels"].items():
        if "labels" in channel:
            shares = (f"{label} {number / summary['events']:.1%}" for label, number in channel["labels"].items())
            lines += ["", f"{name}: {', '.join(shares)}"]
    if hursts := {name: channel["hurst"] for name, channel in numeric.items() if "hurst" in channel}:
        lines += ["", *_hurst_table(hursts)]
    return "\n".join(lines)


def _hurst_table(hursts: dict[str, dict[str, Any]]) -> list[str]:
    def cell(hurst: float | None, low: float | None, high: float | None) -> str:
        interval = "" if low is None or high is None else f" ({low:.2f} to {high:.2f})"
        return "-" if hurst is None else f"{hurst:.2f}{interval}"

    methods = [method for method in next(iter(hursts.values())) if method != "meaning"]
    rows = [[method, *(cell(**estimates[method]) for estimates in hursts.values())] for method in methods]
    rows = [row for row in rows if set(row[1:]) != {"-"}]
    meanings = [f"Hurst parameter of {name}: {estimates['meaning']}" for name, estimates in hursts.items()]
    table = aligned([["Hurst parameter", *hursts], *rows], left=[0]) if rows else []
    return [*table, *(textwrap.fill(meaning, 100, subsequent_indent="  ") for meaning in meanings)]


def _figure(value: float | None) -> str:
    if value is None:
        return "-"
    return f"{value:,.0f}" if 1e3 <= abs(value) < 1e12 else f"{value:.4g}"
