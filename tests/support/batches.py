"""Batches that are made by hand."""

import numpy as np
import torch

from pyrodyn.data.batch import Batch, Summary


def batch_of(x, bounds):
    x = torch.as_tensor(x)
    data = Summary(len(x), 1, x.mean(0), x.T.cov().reshape(x.shape[1], -1), x[:0])
    blank = Batch.empty(data, len(x), 0)
    return Batch(**vars(blank) | {"x": x, "bounds": np.array(bounds)})
