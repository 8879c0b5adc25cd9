"""How a released par file differs from the one that was given, apart from its fitted values."""

from collections.abc import Iterator

from pint_jitter.common.textfile import content_lines
from pint_jitter.common.words import first_few
from pint_jitter.interop.noise_lines import is_noise
from pint_jitter.interop.par_lines import has_no_delay, usual_name
from pint_jitter.interop.pint.selections import label
from pint_jitter.interop.pint.timing_model import TimingModel
from pint_jitter.release.fits.dmx import bins_of
from pint_jitter.release.fits.fitted_set import FittedSet

_CHOICES = ("BINARY", "EPHEM", "CLOCK")


def _first_words(text: str) -> dict[str, str]:
    """By the names of the lines that are neither noise nor JUMPs, which have their own lists."""
    rows = ([*line.upper().split(), ""] for _, line in content_lines(text))
    return {
        usual_name(name): word for name, word, *_ in rows if not (is_noise(name) or "JUMP" in name)
    }


def par_changes(par: TimingModel, fit: FittedSet, released: str) -> Iterator[str]:
    """Sentences, each with a reason and the lines that it is for."""
    yield from fit.array.changes
    before, after = _first_words(par.text), _first_words(released)
    dropped = [name for name in before if name not in (*after, "C", "CC")]
    given = {label(fit.array.model[name]) for name in fit.array.model.free_params}
    added = [own for name in fit.model.free_params if (own := label(fit.model[name])) not in given]
    bins = [name for name in added if name.startswith("DMX_")]
    new_bins = bins_of(fit.model).keys() - bins_of(fit.array.model).keys()
    lists = {
        "Every value is converted to TDB, the only time scale that PINT fits in": ["UNITS TCB"]
        * (par.units == "TCB"),
        "These are as PINT names them": [
            f"{name} {before[name]} is {after[name]}"
            for name in _CHOICES
            if name in after and before.get(name, after[name]) != after[name]
        ],
        "These are dropped, since they record an earlier fit or steer a program": [
            *dict.fromkeys(name.partition("_")[0] for name in dropped if has_no_delay(name))
        ],
        "These are in other terms or not used, since PINT lacks them; a warning names any loss": [
            name for name in dropped if not has_no_delay(name)
        ],
        "These bins are new, for epochs that had none": [first_few(bins)] * bool(bins),
        "These bins are new, and fixed at a neighbour's DM, since ours has another zero": sorted(
            new_bins - set(bins)
        ),
        "These are newly fitted, for our systems' zeros or beside a power law": [
            name for name in added if name not in bins
        ],
        "These power laws are fitted, since no lines that are kept have them": [
            law.kind for law in fit.red
        ],
    }
    yield from (f"{reason}: {'; '.join(names)}" for reason, names in lists.items() if names)
