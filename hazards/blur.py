"""Gaussian noise on a site's sums, which acts as phantom patients in that release alone.

With S the covariates' covariance, k the smallest count, T the floor, g the strength and t a
patient's time at risk:

    D + noise of covariance g k S, raised so that every category's variance is at least g
    B + sqrt(g T) L W L'      W is symmetric standard noise; L L' is S with every category's
    A + sqrt(g T) t L W L'    variance raised to at least k / T

B then takes in the covariance that the noise on D and A gives the estimating equation, so that
A^-1 B A^-1 is the variance of the blurred estimate. This is not differential privacy.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from hazards.arrays import Floats, block_rows, symmetric
from hazards.estimator import Sums
from hazards.solver import invert

ORDINARY = 4.0
"""Standard deviations from the mean within which a value needs no extra noise."""
KEPT_BITS = 30
"""Of each figure's 53. The lowest could say how it was added up."""
SINGULAR_WHEN_ROUNDED = 1e-8
"""In place of `solver.SMALLEST_EIGENVALUE`, for sums that keep only those bits."""
_NO_VARIANCE = 1e-10


@dataclass(frozen=True)
class Noise:
    """How much: g, k, T and t above, and variance to add to S for each term, (p,)."""

    strength: int
    min_cell: int
    floor: int
    time: float
    extra: Floats


@dataclass(frozen=True)
class Spread:
    """The covariates' mean (p,) and covariance (p, p). Each row of `categories`, (c, p), is a mix
    of terms that differs by 1 between the patients in a category and the others."""

    mean: Floats
    covariance: Floats
    categories: Floats

    def raised(self, least: float, extra: Floats) -> Floats:
        """The covariance with `extra`, and with no category's variance under `least`.

        A mix of terms that does not vary gets none, so a singular model stays singular.
        """
        raised = self.covariance + np.diag(extra)
        for category in self.categories:
            direction = category / (category @ category)
            raised += max(least - category @ raised @ category, 0) * np.outer(direction, direction)
        root, inverse = _roots(self.covariance)
        varying = root @ inverse
        return symmetric(varying @ raised @ varying.T)


def spread_of(x: Floats, categories: Floats) -> Spread:
    """`x` is (n, p). Measured from its first row, a constant column is exactly zero."""
    total, scatter = np.zeros(x.shape[1]), np.zeros((x.shape[1], x.shape[1]))
    step = block_rows(x.shape[1])
    for start in range(0, len(x), step):
        block = x[start : start + step] - x[0]
        total += block.sum(axis=0)
        scatter += block.T @ block
    mean = total / len(x)
    return Spread(x[0] + mean, scatter / len(x) - np.outer(mean, mean), categories)


def _roots(covariance: Floats) -> tuple[Floats, Floats]:
    """L with L L' equal to it, and L's inverse where it varies. Neither depends on the units."""
    sd = np.sqrt(np.maximum(np.diag(covariance), 0))
    per_sd = np.divide(1, sd, out=np.zeros_like(sd), where=sd > 0)
    values, vectors = np.linalg.eigh(covariance * per_sd * per_sd[:, None])
    vectors, values = vectors[:, values > _NO_VARIANCE], values[values > _NO_VARIANCE]
    root = sd[:, None] * (vectors * np.sqrt(values)) @ vectors.T
    return root, (vectors / np.sqrt(values)) @ vectors.T * per_sd


def extra_variance(spread: Spread, exposed: Floats, min_cell: int, floor: int) -> Floats:
    """The variance to add to each term, (p,), so that none of these patients, (e, p), is extreme in
    it: neither by itself, nor given the other terms. NaN stands for an unknown value.

    It comes in powers of four, so the size of the noise says little of the extreme value.
    """
    covariance = spread.raised(min_cell / floor, np.zeros(len(spread.mean)))
    inverse = _roots(covariance)[1]
    precision, variance = inverse.T @ inverse, np.diag(covariance)
    varies = variance > 0
    distances = np.nan_to_num(exposed - spread.mean)
    # Being in a rare category is already allowed for.
    rare = max(ORDINARY, 2 * np.sqrt(floor / min_cell))
    limit = np.where(spread.categories.any(axis=0), rare, ORDINARY)[varies]
    given_others = 1 / np.diag(precision)[varies]
    extra = np.zeros(len(variance))
    for apart, usual in (
        (distances[:, varies], variance[varies]),
        ((distances @ precision)[:, varies] * given_others, given_others),
    ):
        excess = (apart**2).max(axis=0, initial=0) / (limit**2 * usual) - 1
        factor = 4 ** np.ceil(np.log(np.maximum(excess, 1)) / np.log(4))
        extra[varies] = np.maximum(extra[varies], np.where(excess > 0, factor * usual, 0))
    return extra


def draws_needed(terms: int) -> int:
    return terms + 2 * terms**2


def blur(sums: Sums, spread: Spread, noise: Noise, draws: Floats) -> tuple[Sums, Floats]:
    """The blurred sums, and by how much B's diagonal, (p,), was raised besides its own noise.

    `draws` are independent standard normal numbers. Where noise would leave A or B with a negative
    eigenvalue it is raised to zero, so no variance can come out negative.
    """
    terms, size = len(sums.d), np.sqrt(noise.strength * noise.floor)
    for_d, for_a, for_b = np.split(draws, [terms, terms + terms**2])
    on_d = noise.strength * noise.min_cell * spread.raised(1 / noise.min_cell, noise.extra)
    shape = spread.raised(noise.min_cell / noise.floor, noise.extra)
    root, inverse = _roots(shape)

    def blurred(matrix: Floats, scale: float, normal: Floats) -> tuple[Floats, Floats]:
        """With noise; and what then takes its negative eigenvalues to zero."""
        standard = symmetric(normal.reshape(terms, terms)) * np.sqrt(2)
        noisy = matrix + scale * root @ standard @ root.T
        values, vectors = np.linalg.eigh(inverse @ noisy @ inverse.T)
        return noisy, root @ (vectors * np.maximum(-values, 0)) @ vectors.T @ root.T

    # Noise E on A moves the equation by E b. For b this takes the site's own, shrunk so it exists.
    damped = inverse @ sums.a @ inverse.T + (size * noise.time or 1) * np.eye(terms)
    own = size * noise.time * np.linalg.solve(damped, inverse @ sums.d)
    added = on_d + own @ own * shape + np.outer(root @ own, root @ own)
    a = symmetric(np.add(*blurred(sums.a, size * noise.time, for_a)))
    noisy, lift = blurred(sums.b, size, for_b)
    b = symmetric(noisy + lift + added)
    np.fill_diagonal(a, np.maximum(np.diag(a), 0))
    return Sums(rounded(a), rounded(sums.d + _roots(on_d)[0] @ for_d), rounded(b)), np.diag(
        lift + added
    )


def rounded(values: Floats, bits: int = KEPT_BITS) -> Floats:
    """With only so many significant bits."""
    kept, exponent = map(np.asarray, np.frexp(values))
    np.rint(np.ldexp(kept, bits, out=kept), out=kept)
    exponent -= bits
    np.ldexp(kept, exponent, out=kept)
    return kept


@dataclass(frozen=True)
class Told:
    """What a site tells of its noise: g, t in mean times at risk, k, and roughly how much B's
    diagonal, (p,), was raised."""

    strength: int
    stretch: int
    min_cell: int
    variance: Floats


def widening(sums: Sums, patients: int, told: Sequence[Told]) -> Floats:
    """About how much each site's noise widens each interval, as a share: (sites, p).

    `sums` and `patients` are the totals. Raises `NoFitError` if A is singular.
    """
    terms, inverse = len(sums.d), invert(sums.a, smallest=SINGULAR_WHEN_ROUNDED)
    total = np.diag(inverse @ sums.b @ inverse)
    # Only diagonals are told, so B lends the correlations.
    scales = (np.sqrt(site.variance / np.diag(sums.b)) for site in told)
    on_b = np.array([np.diag(inverse @ (sums.b * s * s[:, None]) @ inverse) for s in scales])
    without = np.maximum(total - on_b.sum(axis=0), total / 100)
    # Noise on A, of variance v beside A itself, enlarges A^-2 by the semicircle law's factor.
    on_a = np.array(
        [site.strength * site.stretch**2.0 * max(site.min_cell, 3 * terms) for site in told]
    )
    v = min((terms + 1) * on_a.sum() / patients**2, 0.245)
    enlarged = (1 / np.sqrt(1 - 4 * v) - 1) / (2 * v) if v > 1e-6 else 1
    added = enlarged * on_b / without + ((enlarged - 1) * on_a / on_a.sum())[:, None]
    shares: Floats = np.sqrt(1 + np.maximum(added, 0)) - 1
    return shares
