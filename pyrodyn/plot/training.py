"""Figures of training and of model comparison."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.ticker import MaxNLocator

from pyrodyn._utils.errors import InputError
from pyrodyn._utils.validation import require
from pyrodyn.plot import style


def training(history: pd.DataFrame) -> Any:
    """The ELBO after each pass, from ``fit.history``, with any KL weight beside it.

    Parameters
    ----------
    history : DataFrame
        A row per pass.

    Returns
    -------
    Figure
        In nats.
    """
    require(history, pd.DataFrame, "fit.history")
    columns = [name for name in ("elbo", "kl_weight") if name in history]
    if not columns:
        raise InputError("This fit has no ELBO to plot. See its chains in fit.to_inference_data().")
    figure, panels = style.panels(len(columns), size=(4.4, 2.8))
    for name, axes in zip(columns, panels):
        marker = "o" if len(history) < 30 else ""
        axes.plot(history.index, history[name], color=style.colour(0), marker=marker)
        axes.ticklabel_format(axis="y", useOffset=False, scilimits=(-4, 9))
        axes.set(xlabel="Pass", ylabel="ELBO (nats)" if name == "elbo" else "KL weight")
        axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    return figure


def _scale_of(table: pd.DataFrame) -> str:
    """A second line for an axis's label, which names the scale of a table's scores."""
    return f"\non the {table.attrs['scale']} scale" if "scale" in table.attrs else ""


def comparison(table: pd.DataFrame) -> Any:
    """Each fit's shortfall from the best, with two paired standard errors, from `pyrodyn.compare`.

    Parameters
    ----------
    table : DataFrame
        A row per fit.

    Returns
    -------
    Figure
        In nats.
    """
    figure, (axes,) = style.panels(1, size=(6, 1 + 0.4 * len(table)))
    rows = np.arange(len(table))
    axes.errorbar(
        table["difference"], rows, xerr=2 * table["difference_se"], fmt="o", color=style.colour(0)
    )
    axes.axvline(0, color="grey", linestyle=":")
    axes.set(
        yticks=rows,
        yticklabels=[style.literal(name) for name in table.index],
        ylim=(len(table) - 0.5, -0.5),
    )
    axes.set_xlabel(f"Held-out log likelihood, less the best (nats){_scale_of(table)}")
    return figure


def sweep(table: pd.DataFrame) -> Any:
    """Log Bayes factors against one state, with a line per other setting, from a sweep's table.

    Parameters
    ----------
    table : DataFrame
        The ``table`` of `pyrodyn.sweep`.

    Returns
    -------
    Figure
        In nats, with one standard error.
    """
    figure, (axes,) = style.panels(1, size=(6.4, 3.6))
    others = [name for name in table.index.names if name != "n_states"]
    for i, (_, rows) in enumerate(table.groupby(level=others) if others else [(None, table)]):
        flat = rows.reset_index()
        label = ", ".join(f"{name} {style.literal(flat[name][0])}" for name in others)
        axes.errorbar(
            flat["n_states"],
            flat["log_bayes_factor"],
            flat["log_bayes_factor_se"],
            marker="o",
            markersize=4,
            color=style.colour(i),
            label=label,
        )
    axes.axhline(0, color="grey", linestyle=":")
    axes.set(
        xlabel="Number of states", ylabel=f"Log Bayes factor against one state{_scale_of(table)}"
    )
    axes.xaxis.set_major_locator(MaxNLocator(integer=True))
    if others:
        figure.legend(loc="outside right upper", frameon=False)
    return figure
