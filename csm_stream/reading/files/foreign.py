"""Files of kinds that are not read: what each is, by its first bytes, and what to do with it."""

from __future__ import annotations

import re
from collections.abc import Collection

READABLE = "CSV and other delimited text, JSON, Influx lines, xlsx, Parquet and Avro"
_EXPORT = "export it as CSV or Parquet"
_UNPACK = "unpack it first"
# Each mark has a byte that text lacks, or is too long to be a column's name by chance.
_MARKS = (
    (rb"\xd0\xcf\x11\xe0", "an old or encrypted Excel workbook; save it as xlsx or CSV"),
    (rb"SQLite format 3\0", "an SQLite database; export a table as CSV"),
    (rb".{8}DUCK.\0", "a DuckDB database; export a table as CSV or Parquet"),
    (rb"\0\x01\0\0Standard (?:Jet|ACE)", "an Access database; export a table as CSV"),
    (rb"ARROW1\0|FEA1\0|\xff{4}.{2}\0\0", f"an Arrow or Feather file; {_EXPORT}"),
    (rb"Obj\x01", f"a packed Avro file; {_UNPACK}"),
    (rb"ORC[\0-\x08\x0e-\x1f]|ORC\n.[\0-\x08]", f"an ORC file; {_EXPORT}"),
    (rb"MATLAB \d\.\d MAT-file", f"a MATLAB file; {_EXPORT}"),
    (rb"\x89HDF\r\n|\x0e\x03\x13\x01", f"an HDF or NetCDF file; {_EXPORT}"),
    (rb"CDF[\x01\x02\x05]", f"a NetCDF file; {_EXPORT}"),
    (rb"\x93NUMPY", f"a NumPy array; {_EXPORT}"),
    (rb"\x80[\x02-\x05]", f"a Python pickle; {_EXPORT}"),
    (rb"RD[XA][23]\n|X\n\0\0\0[\x02\x03]", f"an R data file; {_EXPORT}"),
    (rb"<stata_dta>", f"a Stata file; {_EXPORT}"),
    (rb"\$FL[23]@\(#\)", f"an SPSS file; {_EXPORT}"),
    (rb"\0{12}\xc2\xea\x81\x60|HEADER RECORD\*{7}", f"a SAS file; {_EXPORT}"),
    (rb"TDS[mh].\0\0\0", f"a LabVIEW TDMS file; {_EXPORT}"),
    (rb"MDF {5}\d\.\d", f"an ASAM MDF file; {_EXPORT}"),
    (rb'"TOB[123]",', "a Campbell logger's binary file; convert it to TOA5"),
    (rb"PAR1\x15|PK\x03\x04|\x1f\x8b\x08", f"packed twice, or a packed workbook or Parquet file; {_UNPACK}"),
    (rb".{257}ustar(?:\0|  \0)", f"a tar archive; {_UNPACK}"),
    (rb"7z\xbc\xaf", f"a 7-Zip archive; {_UNPACK}"),
    (rb"Rar!\x1a\x07", f"a RAR archive; {_UNPACK}"),
    (rb"\x28\xb5\x2f\xfd", "packed with zstd; pipe it through zstdcat"),
    (rb"\x04\x22\x4d\x18", f"packed with LZ4; {_UNPACK}"),
    (rb"%PDF-", "a PDF, not a table"),
    (rb"\x89PNG|\xff\xd8\xff|GIF8[79]a|II\*\0|MM\0\*|RIFF.{4}WEBP", "a picture"),
    (rb"RIFF.{4}(?:WAVE|AVI )|ID3[\x02-\x04]|fLaC\0|OggS\0|\0\0\0.ftyp", "a sound or video file"),
    (rb"\x7fELF|MZ.\0|\xcf\xfa\xed\xfe", "a program"),
    (rb"(?i)(?:\xef\xbb\xbf)?\s*<(?:!doctype html|html)", "a web page; if it was downloaded, the link led to a page"),
    (rb"(?:\xef\xbb\xbf)?\s*<\?xml", f"an XML document; {_EXPORT}"),
    (rb"version https://git-lfs", "a Git LFS pointer, not the data; fetch that with `git lfs pull`"),
)
_MEMBERS = (
    (r"word/document\.xml", "a Word document"),
    (r"ppt/presentation\.xml", "a PowerPoint presentation"),
    (r"xl/workbook\.bin", "a binary Excel workbook; save it as xlsx or CSV"),
    (r"content\.xml", "an OpenDocument file; save it as xlsx or CSV"),
    (r"Index/Document\.iwa", "an Apple Numbers or Pages file; export it as xlsx or CSV"),
    (r".*\.npy", f"an archive of NumPy arrays; {_EXPORT}"),
)
# A run of zeros counts once: a logger that lost power pads its text with one.
_CONTROLS = re.compile(r"[\x01-\x08\x0e-\x19\x1c\x1d\x7f]|\0+")


def _refusal(what: str) -> str:
    return f"it is {what}. These are read: {READABLE}"


def by_mark(head: bytes) -> str | None:
    """Why a file that starts so is refused, if its kind is a known one."""
    return next((_refusal(what) for mark, what in _MARKS if re.match(mark, head, re.DOTALL)), None)


def by_members(names: Collection[str]) -> str | None:
    """The same for a zip archive, which many programs use as the shell of their own format."""
    return next((_refusal(what) for mark, what in _MEMBERS if any(re.fullmatch(mark, n) for n in names)), None)


def by_content(text: str) -> str | None:
    """The same for a file of no known kind, from its start as it decodes."""
    binary = len(_CONTROLS.findall(text)) > 2 + len(text.replace("\0", "")) / 50
    return _refusal("binary data of an unknown kind, not text") if binary else None
