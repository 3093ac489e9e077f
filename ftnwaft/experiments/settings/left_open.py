"""Settings whose default depends on others. Written out, they would stay when those others change."""

from collections.abc import Callable, Mapping
from typing import Any

from ftnwaft.experiments.settings.tree import Settings, section
from ftnwaft.schema.link_groups import STAGE_GROUPS, USUAL_OVERSAMPLING, WAFT_XI, has_pilot_symbols

_NARROW = 0.36  # up to this roll-off the usual oversampling shows the neighbouring channels


def left_open(settings: Mapping[str, Any]) -> Settings:
    """The same run, with the default in place of each value that the default would give too.

    So a model of the paper's link meets OFDM at Nyquist, and a run is the same whether it names such a value or not.

    >>> left_open({"link": {"xi": 0.9, "oversampling": 6, "pilot_power": None}})
    {'link': {'xi': None, 'oversampling': 6, 'pilot_power': 'auto'}}
    """
    result = dict(settings)
    link = result["link"] = dict(section(settings, "link"))
    # Cases and sweeps bring settings of their own, for which the default may be another.
    swept = {name: values for name, values in section(settings, "sweep").items() if values}
    others = str([section(settings, "training").get("cases"), settings.get("cases"), swept])

    def has(*groups: str) -> bool:
        return any(settings.get(group) or f"'{group}'" in others for group in groups)

    def is_fixed(name: str, test: Callable[[float], bool]) -> bool:
        return isinstance(link.get(name), int | float) and test(link[name]) and f"'{name}'" not in others

    if link.get("xi") == WAFT_XI and not has("modulator"):
        link["xi"] = None
    spreads = is_fixed("alpha", lambda alpha: 0.5 < alpha % 2 < 1.5) and not has("modulator")
    if link.get("bussgang") == "gaussian" and spreads:
        link["bussgang"] = "auto"
    is_fitted = "MemoryPolynomial" in str([settings.get("amplifier"), others])
    shows_neighbours = is_fixed("rolloff", lambda rolloff: rolloff <= _NARROW) or not has(*STAGE_GROUPS)
    if link.get("oversampling") == USUAL_OVERSAMPLING and shows_neighbours and not is_fitted:
        link["oversampling"] = None
    has_pilots = has("csi", "pilot") or has_pilot_symbols(link)
    if link.get("pilot") == "superimposed" and not has_pilots:
        link["pilot"] = "auto"
    if (
        section(settings, "csi").get("estimator") == "joint"
        and link.get("pilot") == "superimposed"
        and "'pilot'" not in others
    ):
        result["csi"] = settings["csi"] | {"estimator": "auto"}
    if link.get("pilot_power") is None and not has_pilots:
        link["pilot_power"] = "auto"
    limits_aclr = settings.get("aclr_db") is not None or section(settings, "waveform").get("min_aclr_db") is not None
    if "aclr_method" in settings and not limits_aclr:
        result["aclr_method"] = "adjacent"
    return result
