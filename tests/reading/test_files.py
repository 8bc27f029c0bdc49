"""Packed files, workbooks, Parquet, and files of messages."""

import bz2
import gzip
import io
import json
import lzma
import pickle
import sys
import tarfile
import zipfile
from datetime import datetime

import numpy as np
import openpyxl
import pandas as pd
import pyarrow
import pyarrow.parquet
import pytest
from numpy.testing import assert_array_equal
from scipy.io import savemat

from csm_stream.reading.files import opening
from csm_stream.reading.files.opening import InputError
from csm_stream.settings import SettingError
from tests.reading.samples import hours, read, readings

TIMES, VALUES = hours(80), readings()
ROWS = [{"time": time.isoformat(), "a": a, "b": b} for time, (a, b) in zip(TIMES, VALUES.tolist(), strict=True)]
CSV = ("time,a,b\r\n" + "".join("{time},{a},{b}\r\n".format(**row) for row in ROWS)).encode()
LINES = "".join(json.dumps(row) + "\n" for row in ROWS)


def zipped(*contents):
    buffer = io.BytesIO()
    with zipfile.ZipFile(buffer, "w", zipfile.ZIP_DEFLATED) as archive:
        for i, content in enumerate(contents):
            archive.writestr(f"{i}.csv", content)
    return buffer.getvalue()


def workbook():
    book, buffer = openpyxl.Workbook(), io.BytesIO()
    book.active.append(["Revision", 3])
    sheet = book.create_sheet("Data")
    for row in [["Pump 7"], [], [None, "time", "a", "b"], [None, None, "°C", "hPa"]]:
        sheet.append(row)
    for time, values in zip(TIMES, VALUES.tolist(), strict=True):
        sheet.append([None, time, *values])
    book.save(buffer)
    return buffer.getvalue()


def parquet():
    buffer = io.BytesIO()
    columns = {
        "time": pyarrow.array(TIMES, pyarrow.timestamp("ns", "Asia/Tokyo")),
        "a": pyarrow.array(VALUES[:, 0], pyarrow.float32()),
        "site": ["north"] * len(TIMES),
        "b": VALUES[:, 1],
    }
    pyarrow.parquet.write_table(pyarrow.table(columns), buffer)
    return buffer.getvalue()


FORMS = {
    "csv": lambda: CSV,
    "utf-16": lambda: CSV.decode().encode("utf-16"),
    "gzip": lambda: gzip.compress(CSV),
    "bzip2": lambda: bz2.compress(CSV, 1),
    "xz": lambda: lzma.compress(CSV),
    "zip": lambda: zipped(CSV),
    "xlsx": workbook,
    "parquet": parquet,
    "json lines": lambda: LINES,
    "json lines in gzip and utf-16": lambda: gzip.compress(LINES.encode("utf-16")),
    "json lines, newest first": lambda: "\n".join(reversed(LINES.splitlines())),
    "json array": lambda: json.dumps(ROWS),
    "pretty array after a comment": lambda: "// exported\n" + json.dumps(ROWS, indent=2),
    "pretty objects": lambda: "\n".join(json.dumps(row, indent=2) for row in ROWS),
    "one object": lambda: json.dumps({"site": "north", "data": ROWS}, indent=2),
    "columns": lambda: json.dumps({key: [row[key] for row in ROWS] for key in ROWS[0]}),
    "day-first json": lambda: "\n".join(
        json.dumps(row | {"time": f"{time:%d/%m/%Y %H:%M}"}) for row, time in zip(ROWS, TIMES, strict=True)
    ),
    "influx": lambda: (
        "# DML\n"
        + "".join(f"pump a={row['a']},b={row['b']} {1710136800 + 3600 * i}000000000\n" for i, row in enumerate(ROWS))
    ),
}


@pytest.mark.parametrize("block", [opening.BLOCK, 251])
@pytest.mark.parametrize("form", FORMS)
def test_a_form_reads_as_the_clean_table_wherever_its_blocks_end(tmp_path, monkeypatch, form, block):
    monkeypatch.setattr(opening, "BLOCK", block)
    found = read(tmp_path, FORMS[form]())
    assert (found.names, found.times) == (["a", "b"], TIMES)
    assert_array_equal(found.values, VALUES)


@pytest.mark.parametrize("form", ["gzip", "bzip2", "xz", "zip", "xlsx", "parquet", "json array", "one object"])
def test_a_file_that_is_cut_short_is_refused(tmp_path, form):
    with pytest.raises(InputError, match=r"damaged|not JSON|cut short"):
        read(tmp_path, FORMS[form]()[:-30])


def test_an_archive_of_several_files_is_refused(tmp_path):
    with pytest.raises(InputError, match="holds 2 files"):
        read(tmp_path, zipped(CSV, CSV))


def saved(save):
    buffer = io.BytesIO()
    save(buffer)
    return buffer.getvalue()


def tar(file):
    with tarfile.open(fileobj=file, mode="w:gz") as archive:
        archive.addfile(tarfile.TarInfo("empty.csv"))


@pytest.mark.parametrize(
    ("content", "what"),
    [
        (lambda: saved(lambda file: np.save(file, VALUES)), "a NumPy array"),
        (lambda: saved(lambda file: np.savez(file, VALUES, VALUES)), "an archive of NumPy arrays"),
        (lambda: saved(lambda file: savemat(file, {"v": VALUES})), "a MATLAB file"),
        (lambda: saved(pd.DataFrame(ROWS).to_feather), "an Arrow or Feather file"),
        (lambda: gzip.compress(pickle.dumps(ROWS)), "a Python pickle"),
        (lambda: gzip.compress(parquet()), "packed twice, or a packed workbook or Parquet"),
        (lambda: saved(tar), "a tar archive"),
        (lambda: b"<!DOCTYPE html>\n<p>404, 1.5</p>", "a web page"),
        (lambda: VALUES.tobytes(), "binary data"),
        (lambda: np.arange(50.0, 90).tobytes(), "binary data"),
        (lambda: np.arange(200, dtype="<i2").tobytes(), "binary data"),
    ],
)
def test_a_file_of_another_kind_is_named_and_not_quoted(tmp_path, content, what):
    with pytest.raises(InputError, match=f"input: it is {what}[ -~]* These are read: CSV"):
        read(tmp_path, content())


@pytest.mark.parametrize("name", ["ORC", "CDF", "MZ", "Obj", "ID3", "MDF", "X"])
def test_a_column_may_be_named_like_a_format(tmp_path, name):
    assert read(tmp_path, f"{name}\n1.5\n2.5\n").names == [name]


def test_sheets(tmp_path):
    assert "the sheet 'Data' (see --sheet for Sheet)" in read(tmp_path, workbook()).said
    assert read(tmp_path, workbook(), sheet="Sheet").values.tolist() == [[3]]
    with pytest.raises(SettingError, match="only Sheet, Data"):
        read(tmp_path, workbook(), sheet="Other")


def test_a_missing_library_names_the_extra(tmp_path, monkeypatch):
    content = workbook()
    monkeypatch.setitem(sys.modules, "openpyxl", None)
    with pytest.raises(InputError, match="`tables` extra"):
        read(tmp_path, content)


def test_bad_lines_are_skipped_and_reported(tmp_path):
    lines = LINES.splitlines()
    lines[0], lines[9], lines[20] = lines[0][15:], lines[9][:-4], json.dumps(ROWS[20] | {"a": "Err"})
    found = read(tmp_path, "\n".join(lines))
    assert len(found.values) == 78
    assert "line 10 is skipped: not JSON" in found.said
    assert "2 lines skipped in all: 2 malformed" in found.said
    assert "1 cell of 'a' held no number, read as missing (first on line 21)" in found.said


@pytest.mark.parametrize("content", [LINES, LINES * 2, LINES.partition("\n")[0]], ids=len)
def test_a_wrong_option_fails_at_once(tmp_path, content):
    with pytest.raises(InputError, match=r"line 1: the message has no readings at 'fields' \(--values\)"):
        read(tmp_path, content, values="fields")


def test_ambiguous_dates_in_messages_stop_the_file(tmp_path):
    content = '{"date": "01/02/2024", "a": 1}\n{"date": "01/03/2024", "a": 2}\n'
    with pytest.raises(InputError, match="--time-format"):
        read(tmp_path, content)
    assert read(tmp_path, content, time_format="month-first").times[1] == datetime(2024, 1, 3)


def test_a_matrix_is_of_one_stream(tmp_path):
    with pytest.raises(InputError, match="several streams"):
        read(tmp_path, "site,a\nn,1.5\ns,2.5\n", stream_column="site")


@pytest.mark.parametrize("orient", ["columns", "index", "split", "table"])
@pytest.mark.parametrize("time", ["index", "column", None])
def test_every_form_of_json_that_pandas_writes(tmp_path, orient, time):
    frame = pd.DataFrame(VALUES, columns=["a", "b"], index=pd.DatetimeIndex(TIMES))
    frame = frame if time == "index" else frame.rename_axis("time").reset_index(drop=not time)
    found = read(tmp_path, frame.to_json(orient=orient, date_format="iso"))
    assert (found.names, found.times) == (["a", "b"], TIMES if time else [None] * len(TIMES))
    assert_array_equal(found.values, VALUES)


def test_a_few_numbered_parts_are_one_row(tmp_path):
    found = read(tmp_path, '{"cells": {"0": 3.7, "1": 3.6}, "heat": {"0": 21, "1": 22}}')
    assert found.names == ["cells.0", "cells.1", "heat.0", "heat.1"]
