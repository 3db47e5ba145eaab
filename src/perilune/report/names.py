"""Makes Matplotlib draw a user's names literally, even with dollar signs or a leading underscore."""

import re
import warnings
from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.text import Text

_UNNAMED = re.compile(r"_(child|container)\d+|_nolegend_")  # Matplotlib's labels for the unlabelled
_ZERO_WIDTH_SPACE = "\u200b"


def keep_in_legend(panel: Axes) -> None:
    """Put an invisible character before a label's leading underscore, or a legend would omit the label."""
    artists: list[Any] = [*panel.lines, *panel.collections, *panel.patches, *panel.containers]
    for artist in artists:
        label = str(artist.get_label())
        if label.startswith("_") and not _UNNAMED.fullmatch(label):
            artist.set_label(_ZERO_WIDTH_SPACE + label)


@contextmanager
def plain_text(figure: Figure) -> Iterator[None]:
    """Within this block, the figure's dollar signs are drawn as they are, and do not start formulas.

    Only the powers of ten on a logarithmic axis are formulas. A letter that the font lacks is drawn
    as a box, with no warning; the page and the tables hold the name in full.
    """
    formulas = {
        text
        for panel in figure.axes
        for axis in (panel.xaxis, panel.yaxis)
        if axis.get_scale() != "linear"
        for text in axis.findobj(Text)
        if text is not axis.label
    }
    for text in set(figure.findobj(Text)) - formulas:
        text.set_parse_math(False)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph .* missing from")
        warnings.filterwarnings("ignore", "Matplotlib currently does not support")
        yield
