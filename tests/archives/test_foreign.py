"""A known foreign format is refused by name, as a template and as an archive."""

import bz2
import io
import lzma
import pickle
import struct
import tarfile

import numpy as np
import pytest
from support import ARCHIVES, TEMPLATE


def _written(write):
    write(file := io.BytesIO())
    return file.getvalue()


def _tar(file):
    with tarfile.open(fileobj=file, mode="w") as folder:
        folder.add(TEMPLATE, "a.std")


COUNTS = 0, 129, 129, 1, 60, 64, 1, 1, 2, 1, 1, 1, 5
FILES = {
    "PRESTO's .pfd": struct.pack("<13i", *COUNTS) + b"a.dat" + bytes(999),
    "show_pfd": struct.pack(">13i", *COUNTS) + b"a.dat" + bytes(999),
    "SIGPROC": struct.pack("<i", 12) + b"HEADER_START" + bytes(999),
    "PSRDADA": b"HDR_VERSION 1.0\nHDR_SIZE 4096\n" + bytes(4096),
    "GUPPI": b"BACKEND = 'GUPPI'".ljust(80) + b"BLOCSIZE= 1024".ljust(80) + bytes(999),
    "pickle": pickle.dumps([1.0, 2.0]),
    "zip": _written(lambda file: np.savez(file, np.ones(64))),
    "bzip2": bz2.compress(b"1 2 3"),
    "xz": lzma.compress(b"1 2 3"),
    "tar": _written(_tar),
    "git lfs pull": b"version https://git-lfs.github.com/spec/v1\nsize 12\n",
    "web page": b"\n<!DOCTYPE html>\n<p>404</p>",
}


@pytest.mark.parametrize("kind", FILES)
def test_the_refusal_names_the_format(jpat, tmp_path, kind):
    (path := tmp_path / "given").write_bytes(FILES[kind])
    for run in (jpat("-s", path, ARCHIVES[0]), jpat("-s", TEMPLATE, path)):
        assert run.status == 1
        assert kind in run.err.partition(f"{path}: is ")[2]


def test_a_real_pfd_is_recognised(jpat, shared):
    path = shared / "reports" / "pfd-as-template" / "template.pfd"
    assert "PRESTO's .pfd" in jpat("-s", path, ARCHIVES[0]).err
