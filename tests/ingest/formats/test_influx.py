import pytest

from monitor.ingest.messages.formats.influx import InfluxFormat
from monitor.ingest.messages.paths import FieldFinder
from tests.support import decode, small

parse = InfluxFormat(FieldFinder(small())).parse


def test_escapes():
    record = parse(rb'gear\ box\,1,site\=id=a\,b\ c,path=C:\dir oil\ temp=1,note="say \"hi\", x=2 \\" 5')
    assert record["measurement"] == "gear box,1"
    assert record["tags"] == {"site=id": "a,b c", "path": "C:\\dir"}
    assert record["fields"] == {"oil temp": 1, "note": 'say "hi", x=2 \\'}
    assert record["timestamp"] == 5


def test_types():
    fields = parse(b'm a=-1.5e3,b=7i,c=18446744073709551615u,d=t,e=FALSE,f="8",g=.5,h="two\nlines"')["fields"]
    assert list(fields.values()) == [-1500, 7, 2**64 - 1, True, False, "8", 0.5, "two\nlines"]


@pytest.mark.parametrize("bad", ["m", "m x=", "m x=1,", "m x=1 soon", "m x=1ii", "m x=nan", "m,unit x=1", 'm x="open'])
def test_a_damaged_line_spoils_only_itself(bad):
    batch = f"# from the gateway\r\nm,unit=a x=1,y=2 10\r\n{bad}\n\n  m,unit=b x=3,y=4 11"
    decoded = decode(small(), [batch.encode()])
    assert decoded.batch.values.tolist() == [[1, 2], [3, 4]]
    assert [refusal[1:3] for refusal in decoded.refusals] == [(1, "invalid_message")]


def test_a_time_field_comes_before_the_lines_own_time():
    assert decode(small(), [b"m,unit=a x=1,y=2,time=7i 9", b"m,unit=a x=1,y=2 9"]).batch.time.tolist() == [7, 9]


def test_a_configured_format_refuses_the_others():
    values = [b"m,unit=a x=1,y=2 9", b'{"unit":"a","time":9,"x":1,"y":2}']
    for at, name in enumerate(["influx", "json"]):
        decoded = decode(small(messages={"format": name}), values)
        assert (decoded.batch.position.tolist(), len(decoded.refusals)) == ([at], 1)
