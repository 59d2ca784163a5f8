import io
import json

import numpy as np
import pandas as pd
import polars as pl
import pytest

import jtraffic as jt

TIMES, SIZES = [0.5, 0.75, 1.5, 1.625], [100, 1500, 40, 700]
COLUMNS = {"time": TIMES, "size": SIZES}
EVENTS = [[0.25, 1500], [0.75, 40], [0.125, 700]]
MOMENTS = pd.Timestamp("2023-03-26 00:59:59", tz="UTC") + pd.to_timedelta(TIMES, "s")


def saved(write):
    write(buffer := io.BytesIO())
    return io.BytesIO(buffer.getvalue())


def lines(*records):
    return io.StringIO("".join(json.dumps(record) + "\n" for record in records))


SAME = {
    "dictionary": COLUMNS,
    "list of rows": list(zip(TIMES, SIZES, strict=True)),
    "array": np.array([TIMES, SIZES]).T,
    "big-endian array": np.array([TIMES, SIZES], ">f4").T,
    "records": np.rec.fromarrays([SIZES, TIMES], names="bytes,t"),
    "polars": pl.DataFrame(COLUMNS).with_columns(hashes=[1, 2]),
    "lazy polars": pl.LazyFrame(COLUMNS),
    "numbers as text": pl.DataFrame(COLUMNS).cast(pl.String),
    "pandas": pd.DataFrame(COLUMNS).astype({"size": "Int64"}),
    "pandas without names": pd.DataFrame(np.array([TIMES, SIZES]).T),
    "pandas across summer time": pd.Series(SIZES, MOMENTS.tz_convert("Europe/Vienna"), name="size"),
    "pandas durations": pd.DataFrame({"gap": pd.to_timedelta([250, 750, 125], "ms"), "size": SIZES[1:]}),
    "parquet": saved(pl.DataFrame(COLUMNS).write_parquet),
    "npy": saved(lambda file: np.save(file, np.array([TIMES, SIZES]).T)),
    "npz": saved(lambda file: np.savez_compressed(file, **COLUMNS)),
    "npz of one table": saved(lambda file: np.savez(file, np.array([TIMES, SIZES]).T)),
    "json lines": lines(*({"ts": t, "ids": [s], "packet": {"bytes": s}} for t, s in zip(TIMES, SIZES, strict=True))),
    "json date-times": lines(*({"at": t.isoformat(), "size": s} for t, s in zip(MOMENTS, SIZES, strict=True))),
}


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", SAME)
def test_every_form_gives_the_same_events(form):
    trace = jt.read_trace(SAME[form])
    assert trace.channels == ("gap", "size")
    assert trace.values.tolist() == EVENTS


def test_nanoseconds_survive(read):
    assert read('{"t": 1700000000.000000100}\n\n{"t": 1700000000.000000350}')["gap"].tolist() == [250e-9]
    assert read('{"t": 1700000000000000100}\n{"t": 1700000000000000350}')["gap"].tolist() == [250e-9]
    assert jt.read_trace({"t": np.array([100, 350]) + 17 * 10**17})["gap"].tolist() == [250e-9]


def test_a_log_that_is_still_being_written_loses_its_last_line(read):
    with pytest.warns(UserWarning, match="line 4, which is cut off"):
        assert read('# log\n{"t": 0.5}\n{"t": 1.5}\n{"t": 1')["gap"].tolist() == [1]


@pytest.mark.parametrize(
    ("source", "message"),
    [
        (None, "NoneType"),
        (np.zeros((2, 3, 4)), "shape"),
        ({"time": [1, 2], "size": [1]}, "one length"),
        ({"gap": [1, np.nan, 2]}, "nan at row 2"),
        (pl.DataFrame(), "no rows"),
        (lines({"format": "jtraffic model", "version": 1}), "a model file, not a trace"),
        (saved(lambda file: np.save(file, np.array([{}, {}]))), "pickled"),
        (io.BytesIO(SAME["npy"].getvalue()[:-5]), "cut off"),
        (io.BytesIO(SAME["parquet"].getvalue()[:-20]), "damaged"),
        (io.StringIO('{"t": 1}\n{"t": 2,,}\n{"t": 3}\n'), "line 2 is no JSON object"),
        (io.StringIO('[\n{"t": 1},\n{"t": 2}'), "cut off"),
        (lines({"t": 0.5, "size": 1}, {"t": 1}, {"t": 2, "size": 3}), "'size' has no value at line 2"),
    ],
)
def test_bad_input_is_named(source, message):
    with pytest.raises(jt.InputError, match=message):
        jt.read_trace(source)
