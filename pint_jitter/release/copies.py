"""Find archives that hold the same observation, which would otherwise be released twice."""

from collections.abc import Container, Sequence

import numpy as np

from pint_jitter.archives.epochs import DAY
from pint_jitter.release.groups import Seen

_SHARED = 0.5  # of an archive's time and of its band; the files of one scan only touch


def _share_of_time(seen: Seen, other: Seen) -> float:
    """Of the first one's sub-integrations, those whose middles lie in one of the other's."""
    seconds = DAY * np.abs(seen.mjds[:, None] - other.mjds)
    return float(np.mean((seconds < other.durations_s / 2).any(1)))


def _is_same_observation(seen: Seen, other: Seen) -> bool:
    """Whatever zapping, calibration or scrunching has made of either."""
    if (seen.site, *seen.labels[2:]) != (other.site, *other.labels[2:]):
        return False
    lows, highs = np.transpose([seen.band_mhz, other.band_mhz])
    if highs.min() - lows.max() <= _SHARED * np.min(highs - lows):
        return False
    return max(_share_of_time(seen, other), _share_of_time(other, seen)) > _SHARED


def without_copies(
    archives: Sequence[Seen], released: Container[str]
) -> tuple[list[Seen], list[str]]:
    """And a warning for each that is left out. Of two, the `released` or the first one stays."""
    ranked = sorted(archives, key=lambda seen: seen.source.name not in released)
    reach = np.array([np.max(seen.durations_s) / DAY for seen in ranked])
    starts, ends = (np.array([end(seen.mjds) for seen in ranked]) for end in (np.min, np.max))
    starts, ends, kept = starts - reach, ends + reach, np.zeros(len(ranked), bool)
    by_samples, warnings = dict[str, Seen](), dict[str, str]()
    for number, seen in enumerate(ranked):
        name, near = seen.source.name, kept & (starts < ends[number]) & (ends > starts[number])
        same = (ranked[n] for n in np.flatnonzero(near) if _is_same_observation(seen, ranked[n]))
        if other := by_samples.get(seen.fingerprint):
            warnings[name] = f"{name} is a copy of {other.source.name}, and is left out"
        elif other := next(same, None):
            warnings[name] = (
                f"{name} is the same observation as {other.source.name}, and is left out"
            )
        else:
            kept[number], by_samples[seen.fingerprint] = True, seen
    return [seen for seen in archives if seen.source.name not in warnings], [*warnings.values()]
