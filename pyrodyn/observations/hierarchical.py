"""Gaussian states whose covariances vary from one recording to the next."""

import pyro
from torch.distributions import Distribution

from pyrodyn._utils.validation import positive
from pyrodyn.data.batch import Context, Summary
from pyrodyn.distributions import Wishart, expected
from pyrodyn.distributions.emissions.gaussian import GaussianByRecording
from pyrodyn.models import defaults
from pyrodyn.observations.base import Observation, Parameters


class HierarchicalGaussian(Observation):
    """Each training recording has its own precisions, which vary around the group's.

        covariance[k] ~ Wishart(D + 2), with the data's covariance as its mean
        recording_precision[r, k] ~ Wishart(D + pooling), with mean inverse(covariance[k])

    Both levels are conjugate. The larger `pooling`, the closer recordings stay to the group. A
    new recording gets precisions of its own when it is decoded, and a score integrates them out.

    Parameters
    ----------
    pooling : float
        The group's weight in each recording's state, in samples.
    learn_mean : bool
        False fixes the means at zero.
    """

    personal = {"recording_precision": "recording"}

    def __init__(self, pooling: float = 30.0, learn_mean: bool = True) -> None:
        self.pooling, self.learn_mean = positive("pooling", pooling), bool(learn_mean)

    def parameters(self, n_states: int, data: Summary) -> Parameters:
        size, df = data.n_channels, data.n_channels + self.pooling
        rate = (size + 2) * expected.inverse(data.second_moment(self.learn_mean))
        covariance = pyro.sample("covariance", Wishart(size + 2, rate).expand([n_states]))
        around = Wishart(df, expected.times(covariance, df)).expand([data.n_recordings, n_states])
        return {
            "own": pyro.sample("recording_precision", around),
            "group": expected.inverse(covariance.detach()),  # never used in training
            "mean": defaults.mean(n_states, data, self.learn_mean),
        }

    def distribution(self, parameters: Parameters, context: Context) -> Distribution:
        return GaussianByRecording(recording=context.recording, **parameters)
