"""Formats that get mistaken for archives or templates, each with its remedy."""

import re
import struct

from pint_jitter.common.errors import JitterError

_FOLD = "fold it with dspsr, as with 'dspsr -a PSRFITS'"
_SAVE = "save its profile as text or as a .npy array"
_FORMATS = {
    rb"....HEADER_START": ("a SIGPROC file of unfolded data", _FOLD),
    rb"(HEADER +DADA|HDR_VERSION|HDR_SIZE)\s": ("a PSRDADA file of unfolded data", _FOLD),
    rb"(?!SIMPLE)\w[\w ]{7}= .*BLOCSIZE= ": ("a GUPPI file of raw voltages", _FOLD),
    rb"EPN ?\d": ("in the EPN format", "use the database's PSRFITS or text version of it"),
    rb"\x80[\x02-\x05]": (
        "a pickle, such as a PulsePortraiture spline model, and those are never opened",
        _SAVE,
    ),
    rb"\x89HDF\r\n": ("an HDF5 file", _SAVE),
    rb"MATLAB \d\.\d MAT-file": ("a MATLAB file", _SAVE),
    rb"PK\x03\x04": ("a zip file, such as a .npz or a spreadsheet", f"unpack it, or {_SAVE}"),
    rb"BZh\d1AY|\xfd7zXZ|\x28\xb5\x2f\xfd": ("compressed by bzip2, xz or zstd", "unpack it first"),
    rb".{257}ustar": ("a tar file", "unpack it, and name the files inside"),
    rb"version https://git-lfs": ("only a Git LFS pointer", "run 'git lfs pull'"),
    rb"(?i)\s*<(!DOCTYPE )?html": ("a web page", "download the file itself"),
}


def _is_pfd(head: bytes, order: str) -> bool:
    """It has no signature, but begins with twelve counts and the length of a file's name."""
    if len(head) < 56:
        return False
    *counts, length = struct.unpack_from(f"{order}13i", head)
    name = head[52 : 52 + max(length, 0)]
    return all(0 <= n < 2**20 for n in counts) and bool(re.fullmatch(rb"[ -~]{1,999}", name))


def refuse_foreign(head: bytes) -> None:
    """For a file that begins so, and is neither PSRFITS nor TIMER."""
    if _is_pfd(head, "<") or _is_pfd(head, ">"):
        raise JitterError(
            "is in PRESTO's .pfd format. As a template, use the .bestprof file that 'show_pfd' "
            "writes; to time it, convert it with 'pam -a PSRFITS -e fits'"
        )
    for signature, (kind, remedy) in _FORMATS.items():
        if re.match(signature, head, re.DOTALL):
            raise JitterError(f"is {kind}; {remedy}")
