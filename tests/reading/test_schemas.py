"""The registry's client against servers of the test's own, and what it makes of each kind of field."""

import base64
import contextlib
import json
import ssl
import subprocess
import sys
import uuid

import pytest
from confluent_kafka.schema_registry.common.serde import SchemaId
from google.protobuf import descriptor_pool, message_factory, text_format

from csm_stream.reading.messages.schemas import protoc, registry
from csm_stream.reading.messages.schemas.framing import opened, opened_key
from csm_stream.reading.messages.schemas.options import RegistryOptions
from csm_stream.reading.messages.schemas.registry import Registry, RegistryDown, UnusableSchema
from csm_stream.reading.readings import MessageError
from csm_stream.settings import SettingError
from deploy.broker import free_port
from tests.service.certificates import KEY_PASSWORD, make_certificates, server_tls
from tests.service.loopback import answering

GUID = str(uuid.UUID(int=7))
COUNT = {"schema": json.dumps({"type": "record", "name": "R", "fields": [{"name": "n", "type": "long"}]})}
EVERYTHING = """
syntax = "proto3";
import "confluent/meta.proto"; import "confluent/type/decimal.proto"; import "google/type/decimal.proto";
import "google/type/date.proto"; import "google/protobuf/timestamp.proto"; import "parts/motor.proto";
message Row {
  enum Mode { OFF = 0; ON = 1; }
  google.protobuf.Timestamp time = 1; google.type.Date day = 2;
  confluent.type.Decimal price = 3 [(confluent.field_meta).doc = "in euros"]; google.type.Decimal rate = 4;
  double zero = 5; optional double unset = 6; oneof either { int32 left = 7; int32 right = 8; }
  map<string, float> cells = 9; repeated uint64 axes = 10; Mode mode = 11; bytes raw = 12; double endless = 13;
  parts.Motor motor = 14;
  message Inner { int32 n = 1; }
}
"""
MOTOR = 'syntax = "proto3"; package parts; message Motor { int32 rpm = 1; }'


@contextlib.contextmanager
def serving(documents, **options):
    def answer(path, *_):
        found = documents.get(path.partition("?")[0])
        return (200, found) if found else (404, {"error_code": 40403})

    with answering(answer) as url:
        yield Registry(RegistryOptions(url, **options)).schema


@pytest.mark.parametrize("as_text", [True, False])
def test_protobufs_fields(as_text):
    files, pool = protoc.descriptors(EVERYTHING, {"parts/motor.proto": MOTOR}), descriptor_pool.DescriptorPool()
    for file in files:
        pool.Add(file)
    row = text_format.Parse(
        r"""time {seconds: 1700000000 nanos: 5000000} day {year: 2026 month: 3 day: 1}
        price {value: "\377\205" scale: 2}
        rate {value: "1.25"} right: 0 cells {key: "b" value: 2} cells {key: "a" value: 1} axes: [1, 2] mode: ON
        raw: "12" endless: -inf motor {rpm: 3}""",
        message_factory.GetMessageClass(pool.FindMessageTypeByName("Row"))(),
    )
    compiled = {file.name: base64.b64encode(file.SerializeToString()).decode() for file in files}
    main, motor = (EVERYTHING, MOTOR) if as_text else (compiled[protoc.MAIN], compiled["parts/motor.proto"])
    references = [{"name": "parts/motor.proto", "subject": "parts/motor", "version": 2}]
    documents = {
        "/schemas/ids/1": {"schema": main, "schemaType": "PROTOBUF", "references": references},
        "/subjects/parts%2Fmotor/versions/2": {"schema": motor},
    }
    with serving(documents) as find:
        assert json.loads(opened(b"\0\0\0\0\1\0" + row.SerializeToString(), [], find)) == {
            **{"time": "2023-11-14T22:13:20.005000Z", "day": "2026-03-01", "price": -1.23, "rate": 1.25},
            **{"zero": 0, "unset": None, "left": None, "right": 0, "cells": {"a": 1, "b": 2}, "axes": [1, 2]},
            **{"mode": "ON", "raw": "0x3132", "endless": "-inf", "motor": {"rpm": 3}},
        }
        inner = SchemaId("PROTOBUF", 1, message_indexes=[0, 0 if as_text else 1]).id_to_bytes()
        assert opened(inner + b"\x08\x05", [], find) == b'{"n":5}'
        for payload in (b"", b"\x02\x08", b"\x7f", b"\0\x0a\x7f"):
            with pytest.raises(MessageError, match="does not fit its Protobuf schema"):
                opened(b"\0\0\0\0\1" + payload, [], find)


def test_a_schema_is_named_by_a_number_or_a_uuid_in_a_prefix_or_a_header():
    named = SchemaId("AVRO", 1, GUID)
    with serving({"/schemas/ids/1": COUNT, f"/schemas/guids/{GUID}": COUNT}) as find:
        for prefix in (named.id_to_bytes(), named.guid_to_bytes()):
            assert opened(prefix + b"\x0a", [], find) == b'{"n":5}'
            assert opened(b"\0", [("__value_schema_id", prefix)], find) == b'{"n":0}'
            assert opened_key(b"\x0a", [("__key_schema_id", prefix)], find) == b'{"n":5}'
        assert opened(b'{"n": 1}', [("__key_schema_id", named.id_to_bytes())], find) == b'{"n": 1}'
        assert opened(b'\0\0\0\0\2{"n": 1}', [], find) == b'{"n": 1}'
        for integer in (7, 2**24 + 0xFFFF, 1_700_000_000_000):
            assert opened_key(integer.to_bytes(8), [], find) is None
        for payload, cause in ((b"", "does not fit"), (b"\x0a\x0a", "longer than")):
            with pytest.raises(MessageError, match=cause):
                opened(named.id_to_bytes() + payload, [], find)


@pytest.mark.parametrize(
    ("document", "cause"),
    [
        ({"schema": '{"type": "nonsense"}'}, "nonsense"),
        ({"schema": "message {", "schemaType": "PROTOBUF"}, "Expected message name"),
        ({"schema": "<xs/>", "schemaType": "XSD"}, "only Avro, Protobuf and JSON Schema"),
        (COUNT | {"references": [{"name": "a", "subject": "gone", "version": 1}]}, "version 1 of gone"),
        ({"schema": MOTOR, "references": [{"name": "../a.proto", "subject": "a", "version": 1}]}, "no relative path"),
    ],
)
def test_a_schema_that_cannot_be_used_is_no_fault_of_the_message(document, cause):
    documents = {"/schemas/ids/1": document, "/subjects/a/versions/1": {"schema": MOTOR}}
    with serving(documents) as find, pytest.raises(UnusableSchema, match=cause):
        find("1")


@pytest.mark.parametrize(
    "trouble", [(500, {"error_code": 50001}), (429, b""), (404, {"error_code": 404}), (302, b""), (200, b"<html>")]
)
def test_only_the_registrys_own_word_counts_as_no_such_schema(monkeypatch, trouble):
    monkeypatch.setattr(registry, "RETRY_SECONDS", 0)
    answers = [trouble, (200, COUNT)]
    with answering(lambda *_: answers.pop(0)) as url:
        client = Registry(RegistryOptions(url))
        with pytest.raises(RegistryDown, match=f"HTTP {trouble[0]}"):
            client.schema("1")
        assert client.schema("1")(b"\x0a") == b'{"n":5}'
    assert client.schema("1")
    with pytest.raises(RegistryDown, match="does not answer"):
        client.schema("2")


def test_a_registry_that_came_back_empty_is_not_believed():
    with (
        answering(lambda path, *_: (200, []) if "subjects" in path else (404, {"error_code": 40403})) as url,
        pytest.raises(RegistryDown, match="no schemas at all"),
    ):
        Registry(RegistryOptions(url)).schema("1")


def test_a_login_over_mutual_tls(tmp_path):
    make_certificates(tmp_path)
    unlock = ["openssl", "pkey", "-in", tmp_path / "client.key", "-passin", f"pass:{KEY_PASSWORD}"]
    (tmp_path / "both.pem").write_bytes(subprocess.check_output(unlock) + (tmp_path / "client.pem").read_bytes())
    (tmp_path / "password").write_text("hunter2\n")
    tls, expected = server_tls(tmp_path), "Basic " + base64.b64encode(b"me:hunter2").decode()
    tls.verify_mode = ssl.CERT_REQUIRED
    options = {"username": "me", "password_file": "password", "ca": "ca.pem", "cert": "both.pem"}

    def schema(**changes):
        with contextlib.chdir(tmp_path):
            given = {f"schema_registry_{name}": value for name, value in (options | changes).items()}
            return Registry(RegistryOptions(url, **given)).schema("1")

    with answering(
        lambda _, headers, __: (200, COUNT) if headers["Authorization"] == expected else (401, b""), tls
    ) as url:
        assert schema()(b"\x0a") == b'{"n":5}'
        with pytest.raises(OSError, match="certificate verify failed"):
            schema(ca=None)
        with pytest.raises(OSError, match="HTTP 401; check the login") as refusal:
            schema(password_file=None, password="hunter3")
        assert "hunter" not in str(refusal.value)


@pytest.mark.parametrize(
    ("options", "cause"),
    [
        ({"schema_registry": "https://me:hunter2@127.0.0.1"}, "no user or password"),
        ({"schema_registry": "127.0.0.1:8081"}, "expected a URL"),
        ({"schema_registry_username": "me"}, "CSM_SCHEMA_REGISTRY_PASSWORD"),
        ({"schema_registry_password": "hunter2"}, "--schema-registry-username"),
        ({"schema_registry_ca": "no/such/file"}, "cannot load no/such/file"),
    ],
)
def test_bad_settings_are_named_and_no_password_is_shown(options, cause):
    with pytest.raises(SettingError, match=cause) as caught:
        Registry(RegistryOptions(**{"schema_registry": f"http://127.0.0.1:{free_port()}"} | options))
    assert "hunter2" not in str(caught.value)


def test_the_extra_is_named_where_it_is_missing(monkeypatch):
    monkeypatch.setitem(sys.modules, "fastavro", None)
    with pytest.raises(SettingError, match=r"\[schemas\]"):
        Registry(RegistryOptions("http://127.0.0.1:1"))
