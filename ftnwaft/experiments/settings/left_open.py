"""Settings whose default depends on others. Written out, they would stay when those others change."""

from collections.abc import Mapping
from typing import Any

from ftnwaft.experiments.settings.tree import Settings, section
from ftnwaft.schema.link_groups import STAGE_GROUPS, USUAL_OVERSAMPLING, WAFT_XI


def left_open(settings: Mapping[str, Any]) -> Settings:
    """The same run, with the default in place of each value that the default would give too.

    So a model of the paper's link meets OFDM at Nyquist, and a run is the same whether it names such a value or not.

    >>> left_open({"link": {"xi": 0.9, "oversampling": 6, "pilot_power": None}})
    {'link': {'xi': None, 'oversampling': 6, 'pilot_power': 'auto'}}
    """
    result = dict(settings)
    link = result["link"] = dict(section(settings, "link"))
    # Cases and systems bring parts of their own, for which the default may be another.
    others = str([section(settings, "training").get("cases"), settings.get("definitions")])

    def has(*groups: str) -> bool:
        return any(settings.get(group) or f"'{group}" in others for group in groups)

    if link.get("xi") == WAFT_XI and not has("modulator"):
        link["xi"] = None
    varied = str([others, settings.get("cases"), section(settings, "sweep").get("alpha") and "alpha"])
    spreads = link.get("alpha") in (0.9, 1) and not has("modulator") and "'alpha" not in varied
    if link.get("bussgang") == "gaussian" and spreads:
        link["bussgang"] = "auto"
    is_fitted = "MemoryPolynomial" in str([settings.get("amplifier"), others])
    if link.get("oversampling") == USUAL_OVERSAMPLING and not (is_fitted or has(*STAGE_GROUPS)):
        link["oversampling"] = None
    pilot_symbols = "symbols" in str([link.get("pilot"), settings.get("cases"), settings.get("sweep")])
    if link.get("pilot_power") is None and not (pilot_symbols or has("csi", "receiver_amplifier")):
        link["pilot_power"] = "auto"
    limits_aclr = settings.get("aclr_db") is not None or section(settings, "waveform").get("min_aclr_db") is not None
    if "aclr_method" in settings and not limits_aclr:
        result["aclr_method"] = "adjacent"
    return result
