"""The table that `compare` and `sweep` return."""

import html
import textwrap

import pandas as pd

from pyrodyn.results.scoring.score import standard_error

_WIDTH = 80
_MAIN_COLUMNS = ["log_likelihood", "difference", "difference_se", "tied", "log_bayes_factor"]
_ON_REQUEST = ["log_evidence", "log_evidence_error"]
_WHOLE_TABLE = {*_MAIN_COLUMNS, "per_sample", "log_bayes_factor_se", "elbo"}


class Ranking(pd.DataFrame):
    """A table of held-out scores that prints its main columns, and names the rest.

    A choice of columns prints as any DataFrame does.
    """

    @property
    def _constructor(self) -> type["Ranking"]:
        return Ranking

    def _main(self) -> pd.DataFrame:
        shown = _MAIN_COLUMNS + [name for name in _ON_REQUEST if name in self.columns]
        return pd.DataFrame(self[shown]).round(dict.fromkeys(shown, 1) | {"log_evidence_error": 3})

    def _footer(self) -> str:
        others = [str(name) for name in self.columns if name not in self._main()]
        scale = f", on the {self.attrs['scale']} scale" if "scale" in self.attrs else ""
        notes = [f"In nats{scale}."]
        if "log_evidence" in self.columns:
            notes.append("The evidence is of the training data, and the rest of the test data.")
        return " ".join([*notes, f"Other columns: {', '.join(others)}."])

    def __repr__(self) -> str:
        if not _WHOLE_TABLE.issubset(self.columns):
            return super().__repr__()
        return f"{self._main().to_string()}\n{textwrap.fill(self._footer(), _WIDTH)}"

    def _repr_html_(self) -> str | None:
        if not _WHOLE_TABLE.issubset(self.columns):
            return super()._repr_html_()
        return f"{self._main().to_html(border=0)}<p>{html.escape(self._footer())}</p>"


def paired(a: pd.DataFrame, b: pd.DataFrame) -> tuple[float, float]:
    """The difference between two scores' `units`, and its standard error."""
    differences = a["log_likelihood"].to_numpy() - b["log_likelihood"].to_numpy()
    return float(differences.sum()), standard_error(differences, a["n_samples"])
