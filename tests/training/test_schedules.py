"""Default training schedules."""

from tests.support.helpers import RECURRENT, small


def test_defaults_scale_with_the_data():
    for model in map(small, RECURRENT):
        for n_samples in (120, 30_000, 9_000_000):
            s = model.training.schedule(model, n_samples)
            steps = s.n_epochs * max(1, n_samples // (s.batch_size * s.sequence_length))
            assert 200 <= steps <= 20_000 and s.kl_annealing < s.n_epochs
