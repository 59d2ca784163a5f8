import io

import jax
import numpy as np
import pytest
from click.testing import CliRunner

import jtraffic as jt
from jtraffic.cli import main
from jtraffic.models.base import with_origin
from jtraffic.models.origin import Origin
from jtraffic.recordings import checked_recordings, one_recording

pytestmark = pytest.mark.filterwarnings("error::UserWarning")
TABLE = "gap,a,b,kind\n250,1,10,x\n500,2,20,y\n250,3,30,x\n"


@pytest.fixture
def model(packets):
    trace = jt.read_trace(io.StringIO(TABLE), size="b", columns=[], time_unit="ms", where="kind=x", end=5)
    return with_origin(packets, Origin(trace.reading))


def test_a_saved_model_reads_a_trace_as_its_own_was(model, tmp_path, read):
    jt.save(model, tmp_path / "m.json")
    assert read(TABLE, like=jt.load(tmp_path / "m.json")).values.tolist() == [[0.25, 10], [0.75, 30]]


def test_what_is_given_replaces_what_is_remembered(model, read):
    assert read(TABLE, like=model, size="a", where="a>1").values.tolist() == [[0.5, 2], [0.25, 3]]


def test_a_file_of_other_columns_is_read_plainly_even_from_a_pipe(model, packets):
    for each in (model, with_origin(packets, Origin({"time_unit": "ms"}))):
        with pytest.warns(UserWarning, match="did not use the model's .*time_unit='ms'"):
            assert jt.read_trace(io.StringIO("gap,size\n0.5,9\n"), like=each).values.tolist() == [[0.5, 9]]


def test_the_memory_is_no_part_of_the_pytree(model, packets):
    assert jax.tree.structure(model) == jax.tree.structure(packets)
    assert (type(model), packets.reading) == (type(packets), {})


@pytest.mark.parametrize("reading", [{"port": "x"}, {"rm": 1}, {"columns": 5}, {"time_unit": [1]}])
def test_an_edited_memory_is_refused(packets, read, reading):
    with pytest.raises(jt.InputError, match="no such option"):
        read(TABLE, like=with_origin(packets, Origin(reading)))


def test_pieces_are_recordings_and_short_ones_are_left_out():
    trace = jt.Trace(("gap",), np.ones((100, 1)), breaks=(40, 43))
    with pytest.warns(UserWarning, match="leaves out 3 events"):
        assert list(map(len, checked_recordings(trace))) == [40, 57]
    assert len(one_recording(trace)) == 100


def test_a_refit_and_a_report_need_no_flags(tmp_path, monkeypatch, packets):
    monkeypatch.setattr("jtraffic.fitting.families.loads.fit_cascade", lambda job: packets)
    monkeypatch.chdir(tmp_path)
    np.savetxt("t.csv", np.random.default_rng(0).poisson(9, (256, 2)), "%d", ",", header="a,b", comments="")
    jt.save(jt.fit(jt.read_trace("t.csv", size="b", interval=0.5), "cascade"), "m.json")
    seen = []
    monkeypatch.setattr("jtraffic.cli.fit.fit_and_show", lambda traces, *_, **__: seen.extend(traces))
    monkeypatch.setattr("jtraffic.write_report", lambda _, traces, *__, **___: seen.extend(traces))
    for arguments in (["fit", "t.csv", "--init", "m.json", "-o", "n.json"], ["report", "m.json", "t.csv"]):
        assert "read as the model's trace was: --interval 0.5 --size 'b'" in CliRunner().invoke(main, arguments).stderr
    assert [trace.channels for trace in seen] == [("gap", "a", "size")] * 2


def test_a_column_that_a_model_has_is_not_left_out(model_of, read):
    content = "gap,status\n0.5,200\n0.5,404\n"
    assert read(content).channels == ("gap",)
    assert read(content, like=model_of(gap=[0.5, 1], status=[200, 404])).channels == ("gap", "status")
