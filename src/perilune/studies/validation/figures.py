"""The figure of `validate`: each computed value's difference from the published one, in tolerances."""

import numpy as np

from perilune.report.colors import BLUE, ORANGE, VERMILION
from perilune.report.drawing import Drawing, Plot, annotate, panels
from perilune.runs.result import Result

_EDGE = (
    4.0  # in tolerances; a larger difference is drawn at the edge, to keep the small ones legible
)
# The marker, colour and legend entry of each verdict.
_STYLES = {
    "agrees": ("o", BLUE, "Agrees"),
    "defaults": ("o", BLUE, "Agrees at the defaults"),
    "inferred": ("s", ORANGE, "Agrees with an inferred assumption"),
    "differs": ("X", VERMILION, "Differs"),
}


def draw(result: Result) -> Drawing:
    rows = result.columns["checks"]
    difference = np.clip(
        (rows["computed"] - rows["published"]) / np.maximum(rows["tolerance"], 1e-12), -_EDGE, _EDGE
    )
    figure, (panel,) = panels(height=1.0 + 0.22 * len(difference))
    panel.axvspan(-1, 1, color="#EEEEEE", label="Tolerance")
    # A run folder of an earlier release does not tell the two kinds of agreement apart.
    verdicts = rows.get("verdict", np.where(rows["passed"], "agrees", "differs"))
    for verdict in filter(lambda kind: kind in verdicts, _STYLES):
        wanted, (marker, color, name) = verdicts == verdict, _STYLES[verdict]
        panel.plot(difference[wanted], np.flatnonzero(wanted), marker, color=color, label=name)
    names = [
        f"{paper}: {quantity}"
        for paper, quantity in zip(rows["paper"], rows["quantity"], strict=True)
    ]
    panel.set_yticks(range(len(difference)), names, fontsize=8)
    panel.invert_yaxis()
    annotate(panel, f"(Computed − published) / tolerance, clipped at ±{_EDGE:g}", "")
    return Drawing(
        [Plot("checks", "How far each computed value is from the published one.", figure)],
        tables={"Checks": rows},
    )
