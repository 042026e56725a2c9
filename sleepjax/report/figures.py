"""Creates Matplotlib figures in the style of all reports, and saves them as PNG or PDF."""

import contextlib
import io
import warnings
from collections.abc import Iterator
from typing import Any

import matplotlib
from cycler import cycler
from matplotlib.figure import Figure

# The palette of Okabe and Ito, which colour-blind readers can tell apart.
COLOURS = ("#E69F00", "#56B4E9", "#0072B2", "#009E73", "#CC79A7", "#D55E00")
ORANGE, SKY, BLUE, GREEN, PURPLE, RED = COLOURS
_STYLE: Any = {
    "font.size": 9,
    "axes.spines.top": False,
    "axes.spines.right": False,
    "axes.prop_cycle": cycler(color=(BLUE, ORANGE, GREEN, PURPLE, SKY, RED)),
    "legend.frameon": False,
    "text.parse_math": False,  # A dollar sign in a name is text.
    "pdf.fonttype": 42,  # TrueType. Many journals reject Matplotlib's default, Type 3.
    "text.usetex": False,
}


@contextlib.contextmanager
def _styled() -> Iterator[None]:
    with matplotlib.rc_context(_STYLE), warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Glyph")
        yield


@contextlib.contextmanager
def figure(
    width: float, height: float, layout: Any = "constrained", make: Any = Figure
) -> Iterator[Figure]:
    """Yields a new Matplotlib figure in the style of the reports.

    Draw and save the figure inside the `with` block, since the style applies only there.

    Args:
        width: The width in inches.
        height: The height in inches.
        layout: Matplotlib's layout engine, or None to set the margins by hand.
        make: The function that creates the figure. Pass `pyplot.figure` to show it on a screen.
    """
    with _styled():
        yield make(figsize=(width, height), dpi=130, layout=layout)


def png(drawn: Figure) -> bytes:
    """Returns a figure as the bytes of a PNG file."""
    buffer = io.BytesIO()
    drawn.savefig(buffer, format="png", pil_kwargs={"compress_level": 3})
    return buffer.getvalue()


def pdf(drawn: Figure, warning: str = "") -> bytes:
    """Returns a figure as a PDF file with real text. Equal figures give equal bytes.

    Call `png` first, since the PDF reuses its layout.

    Args:
        drawn: The figure.
        warning: A line to add above the figure, which is seen without the notes of its page.
    """
    buffer = io.BytesIO()
    with _styled():
        drawn.set_layout_engine(None)
        if warning:
            drawn.text(0.01, 1, warning, size=7, color=RED, va="bottom")
        undated = {"CreationDate": None}
        drawn.savefig(buffer, format="pdf", metadata=undated, bbox_inches="tight", pad_inches=0.04)
    return buffer.getvalue()
