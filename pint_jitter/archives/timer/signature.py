"""Recognise a TIMER archive."""

import struct


def has_a_date(head: bytes, order: str) -> bool:
    """The format has no signature. No text has a fraction of a day and an MJD in these bytes."""
    fraction, day = struct.unpack_from(f"{order}di", head, 104)
    return bool(-1 <= fraction <= 2 and 2000 <= day <= 500_000)


def is_timer(head: bytes) -> bool:
    return len(head) >= 116 and (has_a_date(head, ">") or has_a_date(head, "<"))
