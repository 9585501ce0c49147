"""The book's figure style, and the drawing that results share."""

from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

if TYPE_CHECKING:
    from matplotlib.axes import Axes
else:  # matplotlib is slow to import, so it is loaded only to draw.
    Axes = Any

RATE_AXES = r"False-positive rate $\alpha_0$", r"False-negative rate $\alpha_1$"


def use_style() -> None:
    """Switch matplotlib to the book's colour-blind-safe style.

    Nothing else in mislib changes matplotlib's settings.

    Examples
    --------
    >>> import matplotlib.pyplot as plt
    >>> from mislib.plots import use_style
    >>> with plt.rc_context():
    ...     use_style()
    ...     plt.rcParams["legend.frameon"]
    False
    """
    import seaborn

    seaborn.set_theme(
        style="ticks",
        palette="colorblind",
        rc={
            "figure.figsize": (6.8, 3.8),
            "figure.dpi": 130,
            "figure.constrained_layout.use": True,
            "axes.spines.top": False,
            "axes.spines.right": False,
            "legend.frameon": False,
        },
        font_scale=0.9,
    )


def literal(label: object, parse_math: bool = True) -> str:
    """Return a user's label in a form that matplotlib draws as it is written.

    `parse_math` is the setting of the text that will show it. A legend's is true.
    """
    text = "".join(c if c.isprintable() else " " for c in str(label))
    if not parse_math:
        return text
    # Dollar signs would start math, and a legend skips a leading underscore.
    return " " * text.startswith("_") + text.replace("$", r"\$")


def axes(ax: Axes | None) -> Axes:
    """Return `ax`, or the axes of a new figure."""
    import matplotlib.pyplot as plt

    return plt.subplots()[1] if ax is None else ax


def band(
    ax: Axes,
    x: Any,
    middle: Any,
    lower: Any,
    upper: Any,
    label: str,
    style: str = "-",
    shade: str | None = None,
    **line: Any,
) -> None:
    """Draw a curve, and shade its band in the same colour. `shade` labels the band."""
    (curve,) = ax.plot(x, middle, style, label=label, **line)
    step = "post" if curve.get_drawstyle() == "steps-post" else None
    paint: dict[str, Any] = {"color": curve.get_color(), "alpha": 0.2, "lw": 0}
    ax.fill_between(x, lower, upper, step=step, label=shade, **paint)  # type: ignore[arg-type]


def legend_above(ax: Axes, columns: int = 2, **options: Any) -> None:
    """Put the legend in one row above the axes."""
    anchor = {"bbox_to_anchor": (0.5, 1), "frameon": False}
    ax.legend(loc="lower center", ncols=columns, **anchor, **options)


def intervals(table: pd.DataFrame, ax: Axes | None = None) -> Axes:
    """Draw each row of a table with columns ``estimate``, ``lower`` and ``upper``."""
    ax = axes(ax)
    rows = np.arange(len(table))
    ax.hlines(rows, table["lower"], table["upper"], color="C0")
    for row in rows[np.isinf(table["upper"])]:
        ax.axhline(row, color="C0")
    ax.plot(table["estimate"], rows, "o", color="C0")
    labels = [literal(label, parse_math=False) for label in table.index]
    ax.set_yticks(rows, labels, parse_math=False)
    ax.set(xlabel="Effect", ylim=(len(table) - 0.5, -0.5))
    return ax


def bounds(
    bars: list[tuple[str, tuple[float, float]]],
    confidence: tuple[float, float] | None,
    level: float,
    ax: Axes | None = None,
) -> Axes:
    """Draw named bounds, and a confidence interval on the row of the last of them."""
    ax = axes(ax)
    rows = list(dict.fromkeys(name for name, _ in bars)) or ["beta: the set is empty"]
    ends = np.array([0, *np.ravel([bar for _, bar in bars]), *(confidence or ())])
    finite = ends[np.isfinite(ends)]
    limits = finite.min(), finite.max()
    low, high = limits + np.array([-0.1, 0.1]) * (np.ptp(finite) or 1)

    def draw(row: int, piece: tuple[float, float], **style: Any) -> None:
        ax.plot(np.clip(piece, low, high), [row, row], solid_capstyle="butt", **style)
        for end in np.clip(piece, low, high):  # An arrow stands for infinity.
            mark = {low: "<", high: ">"}.get(end, "|")
            ax.plot(end, row, mark, color=style["color"], ms=9, clip_on=False)

    for place, (name, bar) in enumerate(bars):
        draw(rows.index(name), bar, color="C1", lw=7, label=None if place else "Bounds")
    if confidence is not None:
        name = f"{100 * level:g}% confidence"
        draw(len(rows) - 1, confidence, color="0.25", lw=1.2, label=name)
    ax.axvline(0, color="0.7", lw=0.8, zorder=0)
    ax.set_yticks(range(len(rows)), [literal(r, False) for r in rows], parse_math=False)
    ax.set(xlabel="Effect", xlim=(low, high), ylim=(len(rows) - 0.5, -0.5))
    if bars or confidence:
        legend_above(ax)
    return ax
