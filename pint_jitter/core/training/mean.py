"""Each back end's mean profile across the band: step 2 of "Training" in docs/method.md."""

from dataclasses import replace

import numpy as np
import scipy

from pint_jitter.common.arrays import Array
from pint_jitter.core.shapes.directions import fitted_directions
from pint_jitter.core.shapes.fourier import (
    advance,
    bin_response,
    from_parts,
    interleave,
    off_pulse_level,
    parts,
    resize,
    separate,
    synthesize,
)
from pint_jitter.core.shapes.model import Level, Polarisation, ShapeModel, steady
from pint_jitter.core.timing.plain.fixed import fit_fixed
from pint_jitter.core.training.profiles import Profiles, robust_weights
from pint_jitter.core.training.reduce import Layout

_NEIGHBOURS = 5  # harmonics over which a spectrum's power is averaged
_AGREEMENT = 15  # in chi-squared, so that a template that is right is almost never passed over
# A harmonic is worth its noise while its power, or its scatter, stands so many sigmas over that.
# None counts for more than the most, so that a tone far above the pulse is left out.
_USEFUL_SIGMAS, _MOST_SIGMAS = 0.8, 15


def _local_power(harmonics: Array, npol: int) -> Array:
    """(..., npol, K), for each part of a harmonic."""
    return scipy.ndimage.uniform_filter1d(separate(np.abs(harmonics) ** 2 / 2, npol), _NEIGHBOURS)


def useful_harmonics(profiles: Profiles, template: Array) -> int:
    """How many hold the pulse or its changes."""
    band = profiles.band_means(profiles.harmonics[..., : len(template)])
    centre = np.median(band.real, 0) + 1j * np.median(band.imag, 0)
    noise = 1 / profiles.weights.sum(1)
    # The median of an exponential variable is ln 2 times its mean.
    scatter = np.median(np.abs(band - centre) ** 2 / noise[:, None], 0) / np.log(2)
    level = np.clip(np.median(scatter[-len(scatter) // 4 :]), 2e-3, 4)
    pulse = np.abs(centre) ** 2 / (np.pi / 2 * level * np.median(noise) / len(band))
    varies = (scatter / level - 1) / (0.1 + 1 / (np.log(2) * np.sqrt(len(band))))
    sigmas = np.minimum(separate(np.array([pulse - 1, varies]), profiles.npol), _MOST_SIGMAS)
    reach = np.cumsum(sigmas - _USEFUL_SIGMAS, -1).argmax(-1).max()
    return int(np.clip(reach + 3, 4, len(template) // profiles.npol))


def first_model(
    profiles: Profiles, layout: Layout, harmonics: int, back_ends: Array, *, scrunched: bool
) -> ShapeModel:
    """The mean of these profiles, with nothing that varies."""
    count = layout.npol * harmonics
    means = np.zeros((len(back_ends), profiles.terms.shape[-1], len(layout.harmonics)), complex)
    means[:, 0] = layout.harmonics
    template = ShapeModel(
        nbin=layout.nbin,
        pulses=float(np.median(profiles.pulses)),
        scrunched=scrunched,
        mean=layout.harmonics[:count],
        flux=0.0,
        polynomials=layout.polynomials,
        back_ends=tuple(back_ends.tolist()),
        means=means,
        jitter=steady(count),
        changes=steady(count),
        polarisation=Polarisation(layout.npol),
    )
    return with_means(template, profiles, np.ones(len(profiles), bool), layout)


def expected(profiles: Profiles, model: ShapeModel) -> Array:
    """The mean profile (n, sub-bands, H) that each would have."""
    means = resize(model.means, profiles.harmonics.shape[-1]).astype(np.complex64).view(np.float32)
    own = means[np.searchsorted(model.back_ends, profiles.back_ends)]
    return (profiles.terms.astype(np.float32) @ own).view(np.complex64)


def _polynomial_fit(profiles: Profiles, changes: Array, weights: Array) -> tuple[Array, Array]:
    """The coefficients (terms, H) of `changes` as far as they stand above their noise, and theirs.

    Rows are added first, or jitter would be fitted by how scintillation weights the channels.
    """
    totals = weights.sum(0) + 1e-30
    terms = np.einsum("ns,nst->st", weights / totals, profiles.terms)
    means = np.einsum("ns,nsk->sk", weights / totals, changes)
    gram = terms.T * totals @ terms
    ridge = 1e-6 * gram[0, 0] * np.diag(np.arange(len(gram)) > 0)
    whiten = np.linalg.inv(np.linalg.cholesky(gram + ridge))
    noise = (whiten @ terms.T) ** 2 @ np.sum(weights**2 * profiles.noise, 0)
    white = whiten @ terms.T * totals @ means
    # A Wiener filter, for each Stokes parameter: Q, U and V may be noise where I is not.
    local = interleave(_local_power(white, profiles.npol))
    kept = np.maximum(1 - noise[:, None] / (local + 1e-300), 0)
    return whiten.T @ (white * np.sqrt(kept)), noise[:, None] * np.sqrt(kept) / gram[0, 0]


def _toward(
    means: Array, target: Array, model: ShapeModel, level: Level, spread: float, noise: float
) -> Array:
    """`means` (terms, H), moved onto a `target` in each shape in which they agree by chance.

    They have `spread` times the level's variances.
    """
    fitted = scipy.linalg.orth(fitted_directions(model.mean, model.npol).T)
    shapes = parts(level.shapes) - parts(level.shapes) @ fitted @ fitted.T
    duals = np.linalg.pinv(shapes)
    gaps = parts((target - means)[:, : level.shapes.shape[1]]) @ duals
    chance = spread * level.shape_variances + noise * np.sum(duals**2, 0)
    gaps *= gaps[0] ** 2 < _AGREEMENT * chance
    return means + resize(gaps @ from_parts(shapes), means.shape[1])


def _template_terms(layout: Layout, means: Array) -> Array:
    """The template as polynomials like `means`. One profile speaks only for the band's mean."""
    polynomials, npol = layout.polynomials, layout.npol
    grid = polynomials.grid_mhz
    portrait = layout.portrait_at(grid)
    portrait = portrait * bin_response(portrait.shape[1], layout.nbin, layout.template.nbin, npol)
    own = polynomials.at(grid, len(means)) @ means if len(portrait) > 1 else means[:1]
    fit = fit_fixed(portrait, own, npol)
    gaps = advance(portrait, fit.shift, npol) / fit.amplitude[:, None] - own
    gaps = np.broadcast_to(gaps, (len(grid), gaps.shape[1]))
    return means + polynomials.fitted(gaps.T, len(means)).T


def with_means(model: ShapeModel, profiles: Profiles, good: Array, layout: Layout) -> ShapeModel:
    """Those of aligned `profiles`."""
    profiles = replace(profiles, harmonics=profiles.harmonics[..., : len(layout.harmonics)])
    weights = robust_weights(profiles.harmonics - expected(profiles, model), profiles.fluxes > 0)
    weights *= good[:, None]

    def toward(means: Array, target: Array, weights: Array, noises: Array, least: float) -> Array:
        """The means hold at `least` this share of the variance of the changes."""
        noise = float(noises[0].max())
        shares = weights.sum(1) / weights.sum()
        observations = np.bincount(profiles.observations, shares)
        spread = max(float(observations @ observations), least)
        means = _toward(means, target, model, model.changes, spread, noise)
        return _toward(means, target, model, model.jitter, shares**2 @ (1 / profiles.pulses), noise)

    common, noise = _polynomial_fit(profiles, profiles.harmonics, weights)
    # A template may be of one epoch, and so differ from the mean by a whole change.
    common = toward(common, _template_terms(layout, common), weights, noise, model.changes.corrects)
    alike = replace(model, means=np.tile(common, (len(model.back_ends), 1, 1)))
    means = alike.means.copy()
    for own, name in zip(means, model.back_ends, strict=True):
        if len(means) > 1 and (shares := weights * (profiles.back_ends == name)[:, None]).any():
            left = profiles.harmonics - expected(profiles, alike)
            offsets, own_noise = _polynomial_fit(profiles, left, shares)
            own[:] = toward(common + offsets, common, shares, own_noise, 0.0)
    mean = common[0, : len(model.mean)]
    flux = -float(off_pulse_level(synthesize(mean[:: model.npol], model.nbin)))
    tolerance = replace(model.tolerance, mean_error=2 * noise[:, : len(mean)].sum() * len(means))
    return replace(model, mean=mean, flux=flux, means=means, tolerance=tolerance)
