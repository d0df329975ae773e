"""Run a model function with its global sites set, and read off everything inference needs.

Sites are of four kinds. *Data* sites are named ``x`` or ``x_...``. *Enumerated* sites are discrete
and summed out. *Local* sites are latent sequences, which an amortised guide draws. The rest are
*global*.
"""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from pyro.distributions.util import scale_and_mask
from pyro.poutine import block, trace
from pyro.poutine.messenger import Messenger
from pyro.poutine.util import site_is_subsample
from torch import Tensor

from pyrodyn._errors import InputError
from pyrodyn.data.batch import Batch

Values = dict[str, Tensor]
LOCAL: Any = {"local": True}  # the `infer` of a local site


def kind(site: Any) -> str:
    """Which of the kinds a sample site is; "derived" is fixed or computed from other sites."""
    name, infer = site["name"], site["infer"] or {}
    if site_is_subsample(site):
        return "plate"
    if infer.get("_deterministic"):
        return "derived"
    if name == "x" or name.startswith("x_"):
        return "data"
    if site["is_observed"]:
        return "factor"
    return "enumerated" if infer.get("enumerate") else "local" if infer.get("local") else "global"


def site_log_prob(site: Any) -> Tensor:
    """A site's log density, masked but not scaled."""
    return scale_and_mask(site["fn"].log_prob(site["value"]), mask=site["mask"])


def traced(function: Callable[[Batch], Any], batch: Batch, *kinds: str) -> dict[str, Any]:
    """Run a guide, and return its sample sites of these kinds, or with "param" its parameters."""
    nodes: Any = trace(function).get_trace(batch).nodes
    return {
        name: site
        for name, site in nodes.items()
        if (kind(site) if site["type"] == "sample" else site["type"]) in kinds
    }


class Run(Messenger):
    """One execution of a model, hidden from any handlers outside it.

    Sites named in `values` take those values, and other global sites take `fill(site)` or a draw.
    If the batch is observed, enumerated sites take every value along a new leftmost dimension
    and local sites without a value take zeros, since distributions do no work until asked.
    """

    def __init__(
        self,
        model: Callable[[Batch], Any],
        batch: Batch,
        values: Mapping[str, Tensor],
        fill: Callable[[Any], Tensor] | None = None,
    ) -> None:
        super().__init__()
        self.batch, self._values, self._fill = batch, values, fill
        self.sites: dict[str, Any] = {}
        self._kinds: dict[str, list[Any]] = {}
        with block(), self:
            model(batch)

    def _pyro_sample(self, site: Any) -> None:
        which, fn = kind(site), site["fn"]
        if site["value"] is not None or which == "plate":
            return
        if site["name"] in self._values:
            site["value"] = self._values[site["name"]]
        elif which == "global" and self._fill:
            site["value"] = self._fill(site)
        elif which == "enumerated" and self.batch.x is not None:
            site["value"] = fn.enumerate_support(expand=False)
        elif which == "local" and self.batch.x is not None:
            site["value"] = torch.zeros(fn.shape(), device=self.batch.x.device)

    def _pyro_post_sample(self, site: Any) -> None:
        if site["name"] in self.sites:
            raise InputError(f"The model samples {site['name']!r} twice. Rename one of the sites.")
        self.sites[site["name"]] = site
        self._kinds.setdefault(kind(site), []).append(site)

    def of(self, *kinds: str) -> list[Any]:
        """The sites of these kinds."""
        return [site for which in kinds for site in self._kinds.get(which, [])]

    def values(self, *kinds: str) -> Values:
        """The values of the sites of these kinds."""
        return {site["name"]: site["value"] for site in self.of(*kinds)}

    @property
    def x(self) -> Any:
        """The distribution of the data."""
        return self.of("data")[0]["fn"]

    def prior_terms(self) -> list[Tensor]:
        """The log prior of each global site, and any factors."""
        return [site_log_prob(site).sum() * site["scale"] for site in self.of("global", "factor")]

    def log_prior(self) -> Tensor:
        """Their sum."""
        return sum(self.prior_terms(), self.batch.data.mean.new_zeros(()))

    def natural(self) -> list[Tensor] | None:
        """The natural parameters through which alone the likelihood sees the global sites."""
        parts = [getattr(site["fn"], "natural", None) for site in self.of("enumerated", "data")]
        return None if None in parts else [tensor for part in parts for tensor in part or ()]

    def _table(self) -> Tensor:
        """log p(state, x) as (state, unit), where a unit is a sample or a window."""
        table = sum(site_log_prob(site) for site in self.of("enumerated", "data"))
        return torch.atleast_2d(table)

    def log_likelihood(self, weights: Tensor | None = None) -> Tensor:
        """log p(x | the global and local sites), scaled to the whole data.

        With (unit, state) `weights`, the gradient takes them for the posterior over states.
        """
        data = self.of("data")[0]
        if weights is not None and hasattr(self.x, "log_prob_given"):
            total = self.x.log_prob_given(data["value"], weights)
        elif not self.of("enumerated"):
            terms = [site_log_prob(site).sum() * site["scale"] for site in self.of("data")]
            return sum(terms[1:], terms[0])
        else:
            table = self._table()
            total = (table.logsumexp(0) if weights is None else weights.T * table).sum()
        return total * data["scale"]

    def pointwise(self) -> np.ndarray:
        """Each unit's log density given those before it, with discrete states summed out."""
        if hasattr(self.x, "pointwise"):
            return self.x.pointwise(self.batch.x)
        return self._table().logsumexp(0).cpu().numpy()

    def decode(self) -> tuple[np.ndarray, np.ndarray]:
        """(unit, state) posterior probabilities, and the most probable path."""
        if hasattr(self.x, "decode"):
            return self.x.decode(self.batch.x)
        probabilities = self._table().softmax(0).T.cpu().numpy()
        return probabilities, probabilities.argmax(1)

    def sample_paths(self, n_paths: int) -> np.ndarray:
        """(path, unit) draws from the posterior over states."""
        if hasattr(self.x, "sample_paths"):
            return self.x.sample_paths(self.batch.x, n_paths)
        return torch.multinomial(self._table().softmax(0).T, n_paths, True).T.cpu().numpy()
