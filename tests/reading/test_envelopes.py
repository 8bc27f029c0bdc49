import json

import pytest

from csm_stream.monitor.options import Options
from csm_stream.reading.messages.decoder import Decoder
from csm_stream.reading.options import InputOptions
from csm_stream.reading.readings import MessageError

EVENT = {"source": {"table": "t", "lsn": 5}, "ts_ms": 1_700_000_000_000}


def channels(data):
    data = data if isinstance(data, bytes) else json.dumps(data).encode()
    return [reading.names for reading in Decoder(InputOptions(), Options()).decode(data)]


@pytest.mark.parametrize(
    ("message", "expected"),
    [
        (EVENT | {"op": "t"}, []),
        (EVENT | {"op": "d", "before": {"x": 1}}, []),
        (EVENT | {"op": "m", "message": {"prefix": "a", "content": "AQ=="}}, []),
        (EVENT | {"op": "c", "after": '{"x": 1}'}, [("x",)]),
        ({"op": "c", "source": {"site": "north"}, "x": 1}, [("x",)]),
    ],
)
def test_only_a_change_events_row_has_channels_and_a_look_alike_keeps_its_own(message, expected):
    assert channels(message) == expected


@pytest.mark.parametrize("encoding", ["utf-16-be", "utf-32-be"])
def test_json_that_starts_with_a_zero_byte_is_not_taken_for_a_registrys(encoding):
    for text in ('{"x": 1}', "[[1]]", ' [{"x": 1}]'):
        assert channels(text.encode(encoding)) == channels(text.encode())


def test_avro_without_a_registry_names_the_option():
    with pytest.raises(MessageError, match="--schema-registry"):
        channels(b"\0\0\0\0\7\x9a\x99\xf1\x3f")
