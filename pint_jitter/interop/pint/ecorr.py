"""The par-file lines that stand in for the shared errors in stock PINT, where any can."""

import os
from collections import defaultdict
from collections.abc import Hashable
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
import scipy
from pint.models.noise_model import get_ecorr_epochs

from pint_jitter.common.arrays import Array
from pint_jitter.common.errors import FileError, naming_file
from pint_jitter.interop.couplings import COUPLINGS_LOST, coupling_errors, typical_size
from pint_jitter.interop.sharing import Share, shared_errors, shares, without_lasting
from pint_jitter.interop.tim_file import TimReader, Toa
from pint_jitter.output.tim.flags import OWN_FLAG

# The most chi-squared that a stand-in may add for each sub-integration. A shared error that is
# 10% too small adds this much.
_MOST_EXCESS = 0.25
_REMEDY = "use JITSCALE, or time without --errors own"
_WHOLE = (
    "# No ECORR is needed: the error column holds what these TOAs share. To move that to an ECORR, "
    "time with --errors own."
)
_MIXED = (
    "only some of its TOAs have what they share in the error column, so an ECORR would count that "
    "twice; time them all with the same --errors, or use JITSCALE"
)
_SPREAD = (
    "it cannot join sub-integrations, so it is raised until the error that they share does not "
    "average down, and chi-squared will be low"
)


@dataclass(frozen=True)
class StandIn:
    """One group's `lines`, only comments unless it is `usable`, and what is wrong with them."""

    lines: list[str]
    problem: str = ""
    usable: bool = True


def _whole_band(members: list[Share]) -> float:
    """The error of the plain mean of a sub-integration's TOAs."""
    by_band: dict[str, float] = defaultdict(float)
    for share in members:
        by_band[share.band] += share.error_us / len(members)
    errors, rho = np.array(list(by_band.values())), members[0].rho
    variance = rho * errors.sum() ** 2 + (1 - rho) * errors @ errors
    chromatic: dict[Hashable, float] = defaultdict(float)
    for share in members:
        for number, error in enumerate(share.chromatic_us):
            chromatic[share.band, number] += error / len(members)
    return float(np.sqrt(variance + sum(error**2 for error in chromatic.values())))


def _ecorr_epochs(toas: list[Toa]) -> Array:
    """The epoch into which PINT puts each TOA."""
    seconds = 86400 * np.array([float(toa.mjd) for toa in toas])
    epochs = np.empty(len(toas), int)
    for number, members in enumerate(get_ecorr_epochs(seconds, nmin=1)):
        epochs[members] = number
    return epochs


def _excess_chi2(toas: list[Toa], shared: Any, epochs: Array, sizes_us: Array) -> float:
    """The chi-squared to expect beyond one a TOA, if each epoch has an error of its size.

    That is tr(A^-1 C) - n, for the assumed covariance A and the true C, by Sherman-Morrison.
    """
    weights = np.array([float(toa.error_us) for toa in toas]) ** -2
    members = scipy.sparse.csr_array((weights, (epochs, np.arange(len(toas)))))
    totals = members.sum(1)
    absorbed = sizes_us**2 / (1 + sizes_us**2 * totals)
    explained = totals + (members @ shared).power(2).sum(1)
    return float(weights @ shared.power(2).sum(1) - absorbed @ explained)


def _faults(subints: dict[Hashable, list[int]], epochs: Array) -> list[str]:
    """How PINT's epochs differ from the sub-integrations, whose TOAs' indices are given."""
    own = [set(epochs[rows].tolist()) for rows in subints.values()]
    tenants = np.bincount([epoch for held in own for epoch in held])
    joined = sum(tenants[list(held)].max() > 1 for held in own)
    counts = {
        "have one TOA, which ECORR ignores": sum(len(rows) == 1 for rows in subints.values()),
        "span over 1 s, so ECORR splits them": sum(len(held) > 1 for held in own),
        "lie within 1 s of another, so ECORR joins them": joined,
    }
    return [f"{n} of {len(own)} sub-integrations {fault}" for fault, n in counts.items() if n]


def _joins_subints(found: list[Share | None]) -> bool:
    pairs = {(share.observation, share.subint) for share in found if share and share.lasting_us}
    return len(pairs) > len({observation for observation, _ in pairs})


def _stand_in(
    selector: str, toas: list[Toa], given: list[Share | None], shared: Any, elsewhere: Array
) -> StandIn:
    """`shared` is the group's rows of U, and `elsewhere` marks the columns that others have."""
    found = without_lasting(given)
    subints: dict[Hashable, list[int]] = defaultdict(list)
    for row, share in enumerate(found):
        if share:
            subints[share.subint].append(row)
    members = ([share for row in rows if (share := found[row])] for rows in subints.values())
    errors = np.array(list(map(_whole_band, members)))
    size, epochs = float(np.sqrt(np.mean(errors**2))), _ecorr_epochs(toas)
    crowded = np.bincount(epochs) > 1
    if all(len(rows) == 1 for rows in subints.values()):
        # What only one TOA is left to share is that TOA's own error.
        name, faults, epochs, sizes = "EQUAD", [], np.arange(len(toas)), np.full(len(toas), size)
    else:
        name, faults, sizes = "ECORR", _faults(subints, epochs), size * crowded
    variances = shared.power(2).sum(0)
    if variances @ elsewhere > _MOST_EXCESS * variances.sum():
        cause = "its TOAs share their errors with those of other groups; choose another --flag"
    elif _excess_chi2(toas, shared, epochs, sizes) > _MOST_EXCESS * len(subints):
        uneven = (
            "the shared error differs across the band, or between sub-bands or sub-integrations"
        )
        cause = f"{'; '.join(faults) or uneven}; {_REMEDY}"
    else:
        span = f"# {len(errors)} sub-integrations, from {errors.min():.4g} to {errors.max():.4g} us"
        faults += [_SPREAD] * _joins_subints(given)
        problem = f"{name} {selector} is only approximate: {'; '.join(faults)}" if faults else ""
        return StandIn([span, f"{name} {selector} {size:.5g}"], problem)
    problem = f"ECORR cannot stand in for {selector}: {cause}"
    return StandIn([f"# {problem}"], problem, usable=False)


def stand_ins(path: str | os.PathLike[str], flag: str) -> list[StandIn]:
    """For each value of `flag`, the rms of its sub-integrations' errors, tried by PINT's rules."""
    toas = [toa for toa in TimReader().read(Path(path)) if float(toa.error_us) > 0]
    flags = [toa.in_pint for toa in toas]
    if not any("jiterr" in own for own in flags):
        raise FileError(path, "has no -jiterr flags; write it with 'jpat --model'")
    # An error column that is whole needs no line.
    if not any("jiterr" in own and OWN_FLAG not in own for own in flags):
        return [StandIn([_WHOLE])]
    if any(OWN_FLAG in own for own in flags):
        raise FileError(path, _MIXED)
    with naming_file(path):
        found = shares(flags)
        couplings = typical_size(coupling_errors(flags))
    shared = shared_errors(without_lasting(found))
    groups: dict[str, list[int]] = defaultdict(list)
    for row, own in enumerate(flags):
        groups[own.get(flag.lower(), "")].append(row)
    if shared[groups.pop("", [])].nnz:
        cause = f"a TOA has no -{flag} flag; time with -f 'tempo2 IPTA', or use --flag"
        raise FileError(path, cause)
    results, sharers = [], (shared != 0).sum(0)
    for group, rows in sorted(groups.items()):
        if (part := shared[rows]).nnz:
            elsewhere = (part != 0).sum(0) < sharers
            members = [toas[row] for row in rows], [found[row] for row in rows]
            results.append(_stand_in(f"-{flag} {group}", *members, part, elsewhere))
    if couplings:
        problem = f"{COUPLINGS_LOST.format(couplings)}; only JITSCALE can carry it"
        results.append(StandIn([f"# {problem}"], problem))
    return results or [StandIn(["# No ECORR is needed: no two of these TOAs share an error."])]
