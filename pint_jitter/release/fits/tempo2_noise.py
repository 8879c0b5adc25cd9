"""A release's noise in tempo2, with the shared errors as far as its ECORR and EQUAD go."""

from collections.abc import Iterator
from dataclasses import dataclass, replace

import numpy as np
import scipy

from pint_jitter.archives.epochs import DAY
from pint_jitter.common.arrays import Array
from pint_jitter.interop.pint.selections import label
from pint_jitter.output.tim.flags import LEVEL_FLAG, SYSTEM_FLAG
from pint_jitter.release.fits.fitted_set import FittedSet
from pint_jitter.release.fits.noise import members_of
from pint_jitter.release.summary import InTempo2

_MOST_ECORRS = 50  # tempo2's MAX_TNECORR
_MOST_FITTED = 10000  # tempo2's MAX_FIT, which counts each epoch of an ECORR
_NO_ROOM = (
    "tempo2 has no room for so many ECORRs or their epochs, so EQUADs stand in. They lower "
    "chi-squared and overstate the errors of the DM, so give -norescale"
)
_PICOSECOND = 12  # decimals of a variance in microseconds squared, past which it is rounding
_EPOCH_SECONDS = 1.0  # either side of a TOA, within which its ECORR joins all others
# From PINT's amplitude of a delay at 1400 MHz to tempo2's of a DM, whose year is 3.16e7 s.
_DM_AMPLITUDE = np.log10(2.41e-4 * 1400**2 / (np.sqrt(12) * np.pi))


@dataclass(frozen=True)
class StandIn:
    """Each system's T2EQUAD, and the ECORR of each selection, which has the `rows` of its TOAs.

    tempo2 finds their epochs by the `seconds` at the barycentre, with the dispersion taken out.
    """

    seconds: Array
    equads_us: dict[str, float]
    ecorrs_us: dict[str, float]
    rows: dict[str, Array]
    losses: list[str]


def _epoch_numbers(seconds: Array, wanted: Array) -> Iterator[tuple[int, Array]]:
    """As tempo2 finds them: each `wanted` TOA that is in no epoch yet, with all that are near."""
    order, taken = np.argsort(seconds), ~wanted
    ends = np.searchsorted(seconds[order], seconds[:, None] + [-_EPOCH_SECONDS, _EPOCH_SECONDS])
    for row in range(len(seconds)):
        if not taken[row]:
            members = order[ends[row, 0] : ends[row, 1]]
            taken[members] = True
            yield row, members


def _epoch_sizes(seconds: Array, systems: Array) -> Array:
    """For each TOA, how many are in its epoch."""
    sizes = np.zeros(len(seconds))
    for system in np.unique(systems):
        rows = np.flatnonzero(systems == system)
        for _, own in _epoch_numbers(seconds[rows], np.ones(len(rows), bool)):
            sizes[rows[own]] = len(own)
    return sizes


def _shared_variances(fit: FittedSet, together: Array) -> tuple[Array, Array]:
    """For each TOA, the EQUADs squared that would give its observation's mean and DM their errors.

    `together` counts the TOAs of its sub-integration.
    """
    sampling, labels = fit.sampling, fit.sampling.observations
    blocks, members = fit.stated.blocks, members_of(labels, sampling.rows).T
    counts = np.bincount(labels)
    places = (sampling.frequencies_mhz / sampling.frequencies_mhz.min()) ** -2
    places = (places - (np.bincount(labels, places) / counts)[labels]) * (together > 1)
    of_dm = ((members * sampling.padded(places)) @ blocks).power(2).sum(1)
    of_dm /= np.bincount(labels, places**2) + 1e-12
    of_mean = (members @ blocks).power(2).sum(1) / counts
    return of_mean[labels], of_dm[labels].round(_PICOSECOND)


def _selections(fit: FittedSet) -> dict[str, Array]:
    """tempo2 gives a TOA the first ECORR that selects it, so each system's own comes last."""
    levels = np.array([row.get(LEVEL_FLAG, "") for row in fit.toas.table["flags"]])
    names, counts = np.unique(levels[levels != ""], return_counts=True)
    commonest = names[np.argsort(-counts, kind="stable")][: max(_MOST_ECORRS - len(fit.white), 0)]
    selections = {f"-{LEVEL_FLAG} {name}": levels == name for name in sorted(commonest, key=int)}
    rest = ~np.isin(levels, commonest)
    for noise in fit.white:
        selections[f"-{SYSTEM_FLAG} {noise.system}"] = rest & (fit.sampling.systems == noise.system)
    return selections


def _dedispersed_seconds(fit: FittedSet) -> Array:
    if fit.toas.observatories == {"barycenter"}:
        return fit.sampling.seconds
    return DAY * np.asarray(fit.model.get_barycentric_toas(fit.toas).value, float)


def stand_in(fit: FittedSet) -> StandIn:
    """An ECORR takes what an EQUAD for the DM's error leaves of the mean's, if tempo2 has room."""
    sampling, seconds = fit.sampling, _dedispersed_seconds(fit)
    together, joined = (_epoch_sizes(own, sampling.systems) for own in (sampling.seconds, seconds))
    of_mean, of_dm = _shared_variances(fit, together)
    across, left = np.zeros((2, len(seconds)))
    for noise in fit.white:
        rows = sampling.systems == noise.system
        across[rows] = of_dm[rows].mean()
        left[rows] = np.maximum(of_mean - across, 0)[rows] + noise.ecorr_us**2 * together[rows]
    selections = {name: rows for name, rows in _selections(fit).items() if left[rows].any()}
    epochs = sum(np.sum(1 / joined[rows]) for rows in selections.values())
    fitted = epochs + len(fit.names) + 2 * sum(law.harmonics for law in fit.red)
    losses = ["errors across the band are an EQUAD and lower chi-squared, so give -norescale"]
    losses *= bool(of_dm.any())
    if fitted >= _MOST_FITTED or len(selections) > _MOST_ECORRS:
        across, selections = across + left, {}
        losses = [_NO_ROOM]
    equads = {}
    for noise in fit.white:
        more = across[sampling.systems == noise.system].mean() / noise.efac**2
        equads[noise.system] = float(np.sqrt(noise.equad_us**2 + more))
    ecorrs = {
        name: float(np.mean((left / joined)[rows]) ** 0.5) for name, rows in selections.items()
    }
    return StandIn(seconds, equads, ecorrs, selections, losses)


def noise_lines(fit: FittedSet, found: StandIn) -> Iterator[str]:
    for noise in fit.white:
        if noise.efac != 1:
            yield f"T2EFAC -{SYSTEM_FLAG} {noise.system} {noise.efac}"
        if equad := found.equads_us[noise.system]:
            yield f"T2EQUAD -{SYSTEM_FLAG} {noise.system} {equad:.4g}"
    yield from (f"ECORR {name} {size:.4g}" for name, size in found.ecorrs_us.items())
    for law in fit.red:
        stem, change = ("TNDM", _DM_AMPLITUDE) if law.kind == "dm" else ("TNRed", 0)
        yield from (f"{stem}Amp {law.log10_amplitude + change:.3f}", f"{stem}Gam {law.index}")
        yield f"{stem}C {law.harmonics}"
    if fit.red:  # Otherwise it moves the red noise's quadratic into the spin, unlike PINT.
        yield "TNsubtractPoly 0"


def expected(fit: FittedSet, found: StandIn, differences_us: Array) -> list[InTempo2]:
    """What a fit with that covariance gives, beside PINT's. It has no wideband DMs.

    Its residuals have these `differences_us` from PINT's.
    """
    sampling, count = fit.sampling, len(fit.toas)
    variances, sizes = np.full(sampling.rows, 1e30), np.zeros(count)
    for noise in fit.white:
        rows = np.flatnonzero(sampling.systems == noise.system)
        own = sampling.errors_us[rows] ** 2 + found.equads_us[noise.system] ** 2
        variances[rows] = noise.efac**2 * own
    for name, size in found.ecorrs_us.items():
        sizes[found.rows[name]] = size
    blocks = scipy.sparse.lil_array((count, sampling.rows))
    for row, members in _epoch_numbers(found.seconds, sizes > 0):
        blocks[row, members] = sizes[row]
    values = fit.stated.values + sampling.padded(differences_us)
    data = replace(fit.stated, values=values, variances=variances, common=fit.stated.common[:, :0])
    used = blocks.tocsr()[np.flatnonzero(blocks.sum(1))].T
    theirs, errors = fit.solve(replace(data, blocks=used)), fit.solution.errors
    results = zip(fit.names, theirs.errors / errors, theirs.step / errors, strict=True)
    return [
        InTempo2(label(fit.model[name]), float(ratio), float(moved))
        for name, ratio, moved in results
        if name != "Offset"
    ]
