"""Inputs with which experiments/fuzz_parsers.py once crashed a reader, cut down to what mattered."""

import io
import struct

import numpy as np
import pytest

import jtraffic as jt


def _npy_with_a_number_that_is_no_character():
    np.save(buffer := io.BytesIO(), np.array(["a", "b"]))
    return buffer.getvalue()[:-4] + b"oooo"


@pytest.mark.parametrize(
    ("content", "message"),
    [
        (b"\n\x0b", "no rows"),
        (b"\n\x1c\r\r\x03", "no rows"),
        (b"stream,gap,size\n\xff\x080,1e-3,5\n1,2e-3,6\n1,0,7\n", "column 'stream'"),
        (_npy_with_a_number_that_is_no_character(), "invalid characters"),
    ],
)
def test_refused_with_a_message(read, content, message):
    with pytest.raises(jt.InputError, match=message):
        read(content)


def test_the_times_of_a_capture_as_labels(read):
    content = struct.pack("<IHHiIII", 0xA1B2C3D4, 2, 4, 0, 0, 99, 1) + struct.pack("<4I", 1, 0, 0, 60) * 2
    assert read(content, gap=2, group=1, time_unit="s").labels == {"time": ("1",)}


def test_a_name_that_looks_like_a_pattern(read):
    assert read("gap,^a$,*\n0.5,1.5,2.5\n0.25,3,5\n").channels == ("gap", "(^a$)", "(*)")
