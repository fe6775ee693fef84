import numpy as np
import pytest


@pytest.fixture(scope="session")
def draw():
    """Rows whose noise grows with the first feature: X, y and the true mean."""

    def rows(count, columns=1, seed=0):
        generator = np.random.default_rng(seed)
        X = generator.uniform(-2, 2, (count, columns))
        mean = 2 * np.sin(X[:, 0])
        return X, mean + generator.normal(size=count) * (0.2 + np.abs(X[:, 0])), mean

    return rows
