"""A forked worker, such as PyTorch's DataLoader starts on Linux, fails with a message."""

import os
import subprocess
import sys

import pytest

_FORK = """
import os, signal, warnings
import jax, jtraffic as jt

warnings.simplefilter("ignore")
model, key = jt.tarma(ar=[0.9]), jax.random.key(0)
if os.fork() == 0:
    signal.alarm(60)
    try:
        jt.generate(model, key, length=64)
    except jt.InputError as error:
        print(error, flush=True)
    os._exit(0)
os.wait()
"""


@pytest.mark.skipif(not hasattr(os, "fork"), reason="this system does not fork")
def test_generating_in_a_forked_worker_names_the_way_out():
    assert 'multiprocessing_context="spawn"' in subprocess.check_output([sys.executable, "-c", _FORK], text=True)
