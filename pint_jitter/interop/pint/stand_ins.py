"""The lines of a par file that stand in for the shared errors in stock PINT."""

from typing import Any

from pint_jitter.interop.par_lines import ACHROMATIC, DISPERSIVE
from pint_jitter.output.tim.flags import LEVEL_FLAG, MODEL_FLAG

POWER_LAW = "PLChromNoise"
_KEYS = f"-{MODEL_FLAG}", f"-{LEVEL_FLAG}"


def take_stand_ins(model: Any) -> dict[str, str]:
    """Remove them from a model, and give their text, by what each is of."""
    taken, components = {}, model.components
    for kind in (
        components[name] for name in ("ScaleToaError", "EcorrNoise") if name in components
    ):
        lines = [getattr(kind, name) for name in kind.params]
        ours = [line for line in lines if line.key in _KEYS and line.prefix != "EFAC"]
        for line in ours:
            taken[f"{line.prefix} {line.key} {line.key_value}"] = line.as_parfile_line()
            kind.remove_param(line.name)
        if ours and len(ours) == sum(line.key is not None for line in lines):
            model.remove_component(kind)
        elif ours:
            kind.setup()
    if POWER_LAW in components:
        is_ours = "TNCHROMIDX" in model and float(model.TNCHROMIDX.value) in (
            ACHROMATIC,
            DISPERSIVE,
        )
        taken[POWER_LAW] = components[POWER_LAW].print_par() * is_ours
        if is_ours:
            model.remove_component(POWER_LAW)
    return taken
