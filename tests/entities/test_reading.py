import pytest

import jtraffic as jt
from tests import keyed

LOG = "time,size,url,user\n" + "".join(f"{row / 2},{row % 9},/item/{row % 700},u{row // 4}\n" for row in range(2000))


def test_keys_take_any_number_of_values_and_are_no_channels(read):
    trace = read(LOG, object="url", session="user")
    assert trace.channels == ("gap", "size")
    assert trace.entities.frame["object"][:2].to_list() == ["/item/1", "/item/2"]  # the first row has no gap
    assert [len(set(trace.entities.keys(role))) for role in ("object", "session")] == [700, 500]
    assert trace[10:12].entities.frame["session"].to_list() == ["u2", "u3"]


def test_keys_are_pointed_out(read):
    assert "object='url', session='user'" in read(LOG).notes[-1]
    with pytest.raises(jt.InputError, match="700 different labels.*object="):
        read(LOG, group="url")


def test_keys_follow_their_rows_through_sorting_and_cuts(read):
    text = "time,key\n0,a\n2,c\n1,b\n3,d\n100,e\n101,f\n"
    trace = read(text, time="time", time_unit="s", object="key", split_at=50)
    assert trace.entities.frame["object"].to_list() == list("bcdf")


def test_a_rising_key_is_not_taken_for_the_time_and_keeps_all_its_digits(read):
    text = "id,gap\n" + "".join(f"{2**60 + row},0.5\n" for row in range(40))
    trace = read(text, address="id")
    assert trace.channels == ("gap",) and trace.entities.keys("address").tolist() == [2**60 + x for x in range(40)]


def test_addresses_may_be_hexadecimal_and_blank_sessions_differ(read):
    trace = read("gap,at,who\n1,0x10,a\n1,0xFF,\n1,0x10,\n", address="at", session="who")
    assert trace.entities.keys("address").tolist() == [16, 255, 16]
    assert len(set(trace.entities.keys("session"))) == 3


@pytest.mark.parametrize(
    ("options", "complaint"),
    [
        ({"object": "url", "address": "size"}, "only one"),
        ({"address": "url"}, "whole numbers"),
        ({"object": "url", "group": "url"}, "also the time, the size"),
        ({"session": "flow"}, "names no column"),
    ],
)
def test_unsuitable_keys_are_refused(read, options, complaint):
    with pytest.raises(jt.InputError, match=complaint):
        read(LOG, **options)


def test_a_flow_has_both_directions_and_the_servers_port():
    table = keyed.packets()
    frame = jt.read_trace(table, session="flow", columns="size").entities.frame
    assert frame["session"].n_unique() == 120
    assert set(frame.select("protocol", "port").rows()) == {(6, 443), (17, 53)}
    assert frame["reply"].to_list() == [source == "10.9.9.9" for source in table["src"][1:]]
