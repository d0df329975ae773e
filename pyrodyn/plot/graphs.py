"""Graphical models of time series, unrolled over three steps."""

from collections.abc import Mapping, Sequence

from matplotlib.axes import Axes
from matplotlib.figure import Figure
from matplotlib.patches import Circle, FancyArrowPatch, Rectangle

from pyrodyn._utils.errors import InputError
from pyrodyn.plot import style

Point = tuple[float, float]
_COLUMNS = (0.0, 1.7, 3.4)
_STEPS = ("-1", "", "+1")
_ROW_HEIGHT, _RADIUS, _BAND_START = 1.3, 0.36, -1.0
# For each way to name a parent, the (from, to) steps that its arrows join.
_LINKS = {
    "": [(0, 0), (1, 1), (2, 2)],
    "-1]": [(0, 1), (1, 2)],
    ":]": [(0, 1), (1, 2), (0, 2)],
}


def graphical_model(
    parents: Mapping[str, Sequence[str]], observed: Sequence[str] = ("x",), index: str = "t"
) -> Figure:
    """Draw which variables each variable depends on.

    Parameters
    ----------
    parents : dict
        For each variable, from the top row down, its parents: ``"s"`` at the same step, ``"s[-1]"``
        at the step before, or ``"s[:]"`` at every earlier step. A parent that has no row is a
        parameter, which all steps share. Names are in matplotlib's notation for mathematics.
    observed : list of str
        The variables to shade.
    index : str
        The letter that counts the steps.

    Returns
    -------
    Figure
        Circles are variables, and a box points to the row that its parameters govern.

    Examples
    --------
    >>> figure = pyrodyn.plot.graphical_model({"s": ["s[-1]", "A"], "x": ["s", "C"]})
    """
    heights = {name: -_ROW_HEIGHT * row for row, name in enumerate(parents)}
    if not heights:
        raise InputError("Give at least one variable, as in {'s': ['s[-1]'], 'x': ['s']}.")
    figure, (axes,) = style.panels(1, size=(5.6, 1.05 * len(heights)))
    for name, height in heights.items():
        _row(axes, name, index, height, name in observed)
        parameters = []
        for parent in parents[name]:
            source, _, lag = parent.partition("[")
            if lag not in _LINKS or (lag and source not in heights):
                raise InputError(f"{parent!r} must be a row's name, followed by [-1] or [:].")
            if source not in heights:
                parameters.append(parent)
                continue
            for before, after in _LINKS[lag]:
                _link(axes, (_COLUMNS[before], heights[source]), (_COLUMNS[after], height))
        if parameters:
            _parameters(axes, parameters, height)
    axes.set(xlim=(-3.4, 4.5), ylim=(min(heights.values()) - 0.6, 0.9), aspect="equal")
    axes.set_axis_off()
    return figure


def _row(axes: Axes, name: str, index: str, height: float, is_observed: bool) -> None:
    axes.add_patch(Rectangle((_BAND_START, height - 0.48), 5.4, 0.96, color="#EAF2F8", zorder=0))
    fill = "#C8C8C8" if is_observed else "white"
    for column, step in zip(_COLUMNS, _STEPS):
        axes.add_patch(Circle((column, height), _RADIUS, facecolor=fill, edgecolor="black"))
        axes.text(column, height, f"${name}_{{{index}{step}}}$", ha="center", va="center")
    for column in (_COLUMNS[0] - 0.68, _COLUMNS[-1] + 0.68):
        axes.text(column, height, r"$\cdots$", ha="center", va="center")


def _link(axes: Axes, start: Point, end: Point) -> None:
    """An arrow between two circles, which bends if another circle is in its way."""
    skips = abs(end[0] - start[0]) > 1.5 * _COLUMNS[1] or abs(end[1] - start[1]) > 1.5 * _ROW_HEIGHT
    rims = [Circle(centre, _RADIUS, transform=axes.transData) for centre in (start, end)]
    arrow = FancyArrowPatch(
        start,
        end,
        patchA=rims[0],
        patchB=rims[1],
        arrowstyle="-|>",
        mutation_scale=12,
        connectionstyle=f"arc3,rad={-0.42 if skips else 0}",
        color="black",
    )
    axes.add_patch(arrow)


def _parameters(axes: Axes, names: Sequence[str], height: float) -> None:
    axes.annotate(
        "$" + r",\ ".join(names) + "$",
        xy=(_BAND_START, height),
        xytext=(_BAND_START - 0.7, height),
        ha="right",
        va="center",
        bbox={"boxstyle": "square,pad=0.5", "facecolor": "white"},
        arrowprops={"arrowstyle": "-|>", "color": "black"},
    )
