"""The NumPy densities that SciPy does not have for stacks of parameters."""

import numpy as np
from scipy import special


def outer(vectors):
    return vectors[..., :, None] * vectors[..., None, :]


def times(matrices, vectors):
    return np.einsum("...ij,...j->...i", matrices, vectors)


def inverse(matrices):
    """Invert symmetric matrices, and keep them exactly symmetric."""
    inverted = np.linalg.inv(matrices)
    return (inverted + inverted.mT) / 2


class Rows:
    """Normal rows, or Student t rows if ``nu`` is given. The axes are (draw, row, column)."""

    def __init__(self, mean, covariance, nu=None):
        self.mean, self.covariance, self.nu = mean, covariance, nu
        self.root = np.linalg.cholesky(covariance)
        self.whitener = np.linalg.inv(self.root)

    def distances(self, rows):
        return (times(self.whitener, rows - self.mean) ** 2).sum(axis=-1)

    def log_density(self, rows):
        p, nu, distances = self.root.shape[-1], self.nu, self.distances(rows)
        log_volume = np.log(self.root.diagonal(0, -2, -1)).sum(axis=-1)
        if nu is None:
            return -distances / 2 - log_volume - p / 2 * np.log(2 * np.pi)
        constant = special.gammaln((nu + p) / 2) - special.gammaln(nu / 2)
        constant = constant - p / 2 * np.log(nu * np.pi)
        return constant - log_volume - (nu + p) / 2 * np.log1p(distances / nu)

    def draw(self, rng):
        errors = times(self.root, rng.normal(size=self.mean.shape))
        if self.nu is not None:
            errors /= np.sqrt(rng.chisquare(self.nu, errors.shape[:-1]) / self.nu)[..., None]
        return self.mean + errors

    def row(self, index):
        by_row = self.covariance.shape[1] > 1
        covariance = self.covariance[:, [index]] if by_row else self.covariance
        return Rows(self.mean[:, [index]], covariance, self.nu)

    def margin(self, cells):
        return Rows(self.mean[..., cells], self.covariance[..., cells, :][..., cells], self.nu)

    def given(self, seen, values):
        """Return the law of the other cells, given the values of those that are seen."""
        margin, across = self.margin(seen), self.covariance[..., ~seen, :][..., seen]
        slopes = across @ inverse(margin.covariance)
        mean = self.mean[..., ~seen] + times(slopes, values - margin.mean)
        covariance = self.covariance[..., ~seen, :][..., ~seen] - slopes @ across.mT
        if self.nu is None:
            return Rows(mean, covariance)
        nu = self.nu + seen.sum()
        stretch = (self.nu + margin.distances(values)) / nu
        return Rows(mean, covariance * stretch[..., None, None], nu)


class Cells:
    """Independent cells from a frozen SciPy distribution."""

    def __init__(self, frozen):
        self.frozen = frozen

    def log_density(self, values):
        if hasattr(self.frozen, "logpmf"):
            return self.frozen.logpmf(values)
        return self.frozen.logpdf(values)

    def draw(self, rng, shape):
        return self.frozen.rvs(size=shape, random_state=rng)


class MixedCells:
    """Independent cells, each from the first law with the probability ``share``."""

    def __init__(self, share, first, second):
        self.share, self.first, self.second = share, Cells(first), Cells(second)

    def log_density(self, values):
        return np.logaddexp(
            np.log(self.share) + self.first.log_density(values),
            np.log1p(-self.share) + self.second.log_density(values),
        )

    def draw(self, rng, shape):
        from_first = rng.random(shape) < self.share
        return np.where(from_first, self.first.draw(rng, shape), self.second.draw(rng, shape))
