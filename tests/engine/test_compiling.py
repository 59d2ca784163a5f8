import contextlib

import jax
from numpy.testing import assert_allclose

import jtraffic as jt
from jtraffic.engine.generate import compile_ahead
from jtraffic.engine.xla.compiling import one_off

KEY = jax.random.key(0)
SIZE = {"streams": 6, "length": 200}


@contextlib.contextmanager
def compilations():
    names = []

    def note(event, seconds, **details):
        names.extend([details.get("fun_name")] * event.endswith("backend_compile_duration"))

    jax.monitoring.register_event_duration_secs_listener(note)
    try:
        yield names
    finally:
        jax.monitoring.unregister_event_duration_listener(note)


def test_work_that_runs_once_gives_the_same_streams_and_can_still_be_traced():
    model = jt.tarma(ar=[0.9], polynomial=[1, 0.5])
    usual = jt.generate(model, KEY, **SIZE)
    with one_off(streams=6, events=1200):
        assert_allclose(jt.generate(model, KEY, **SIZE), usual, atol=1e-5)
        assert_allclose(jax.jit(lambda key: jt.generate(model, key, **SIZE))(KEY), usual, atol=1e-5)


def test_what_is_compiled_ahead_serves_a_model_with_other_numbers():
    draft, model = (jt.tarma(ar=[pole, 0.1, 0.1], channel="ahead") for pole in (0.1, 0.6))
    programs = {"jit(prepare)", "jit(start)", "jit(advance)"}
    with one_off(streams=6, events=1200):
        with compilations() as ahead:
            compile_ahead(draft, KEY, **SIZE)
        with compilations() as later:
            jt.generate(model, KEY, **SIZE)
    assert programs <= set(ahead)
    assert not programs & set(later)
