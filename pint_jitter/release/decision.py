"""Whether a group's corrected TOAs are released, and why."""

from dataclasses import replace

from pint_jitter.model.jitter_model import JitterModel
from pint_jitter.model.verdict import judge
from pint_jitter.release.summary import Fit, Group

_WORSE = 1.05  # times the plain scatter; a correction that does nothing stays well within it


def as_set(group: Group, *, has_model: bool) -> Group:
    """The setting `use` overrules the advice, if there is a model to correct with."""
    advised, use = group.advised or group.released, group.settings.use
    return replace(
        group, advised=advised, released=use if has_model and use != "advised" else advised
    )


def _plain(group: Group, reason: str) -> Group:
    return replace(group, advised="plain", reason=reason)


def decide(group: Group, model: JitterModel | None) -> Group:
    """By the held-out verdict and the injections. Without a model, the group has its reason."""
    if model is None:
        return _plain(group, group.reason)
    verdict = judge(model)
    if not verdict.is_for_use:
        return _plain(group, f"The held-out verdict is against the correction. {verdict.sentence}")
    for found in group.injections:
        if not found.passed:
            share = f"{found.recovered:.2f} ± {found.error:.2f}"
            return _plain(
                group, f"The correction left {share} of the injected {found.signal} signal."
            )
    return replace(
        group, advised="corrected", reason=f"{verdict.sentence} Every injected signal survived."
    )


def after_fits(group: Group, plain: Fit, corrected: Fit) -> Group:
    """Red noise may take up either set's scatter, so both measures of it must be worse."""
    before, after = (
        next(s for s in fit.groups if s.group == group.name) for fit in (plain, corrected)
    )
    if after.rms_us > _WORSE * before.rms_us and after.white_us > _WORSE * before.white_us:
        sizes = f"{after.rms_us:.3g} us, and plain ones by {before.rms_us:.3g} us"
        return _plain(group, f"In the fit, corrected observations scatter by {sizes}.")
    return group
