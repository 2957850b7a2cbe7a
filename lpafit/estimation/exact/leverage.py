"""What a short series costs: fitted residuals are too small, and so are variances made from them.

A term's leverage h is the share of its error that the fit absorbs. With D the derivatives of the
predictions on the noise scale, it is the diagonal of D (D'D)⁻¹ D'.
"""

from collections.abc import Iterator
from functools import cached_property
from typing import NamedTuple

import numpy as np

from lpafit.engine.lanes import Flags, Floats, Ints, evaluate
from lpafit.engine.workers import spans
from lpafit.estimation.exact.steps import Steps
from lpafit.estimation.optimising.precision import invert
from lpafit.models.noise import Scale

_ENTRIES = 4_000_000  # of D, in one piece
_KEPT = 6  # pieces; to bound the memory, any others are made again for each use
_ALONE = 1e-6  # a term with 1 - h below this is fitted whatever its error
_NORMAL = 200  # with more degrees of freedom than this, their exact number does not matter


class _Piece(NamedTuple):
    """Some of the terms."""

    transition: Ints
    variance: Ints  # which entry of a (groups, d) array each term's is
    slopes: Floats  # (terms, P) D, over the term's weight
    residuals: Floats


class _Sums(NamedTuple):
    """A row for each variance."""

    freedom: Floats
    unbiased: Floats  # the variance, from the residuals and their degrees of freedom
    shares: Floats  # (variances, P) its weight in each estimate's variance


class Leverage:
    """The regression of the terms on D at θ, in the entries flagged `on`.

    `variances` (groups, d) weights the terms, as a likelihood does; least squares has None.
    """

    def __init__(
        self, design: Steps, scale: Scale, theta: Floats, on: Flags, variances: Floats | None
    ) -> None:
        self.design, self.scale, self.theta, self.on = design, scale, theta, on
        self.variances, self.sizes = variances, design.sizes.ravel()
        self._rows = spans(len(design), max(1, _ENTRIES // (design.x.shape[1] * (len(theta) + 1))))
        self._kept = [self._piece(rows) for rows in self._rows[:_KEPT]]

    def _piece(self, rows: slice) -> _Piece:
        design, scale = self.design, self.scale
        d, m, size = design.x.shape[1], design.slot.shape[1], len(self.theta)
        inputs = design.inputs_at(self.theta, rows)
        f, slopes = evaluate(design.model._kernel("gradient"), design.x[rows], inputs)
        # Flat indices and `take`, since pairs of indices are several times slower.
        terms = np.flatnonzero(design.terms[rows])
        i = terms // d
        f, variance = f.take(terms), terms + d * (design.group[rows].take(i) - i)
        # Where the prediction is 0, no parameter can move it.
        steep = np.where(f > 1e-300, scale.slope(f), 0.0)
        if self.variances is not None:
            steep /= np.sqrt(self.variances.ravel()[variance])
        slopes = slopes.reshape(design.terms[rows].size, m).take(terms, axis=0)
        slopes[~(steep > 0)] = 0
        # An input that is not estimated has slot -1, and goes to a spare column.
        found = np.zeros((len(terms), 1 + size))
        firsts = np.arange(1, found.size + 1, 1 + size)[:, None]
        with np.errstate(invalid="ignore"):
            slopes *= np.where(steep > 0, steep, 0.0)[:, None]
            found.put(design.slot[rows].take(i, axis=0) + firsts, slopes)
            residuals = scale.forward(design.y[rows].take(terms)) - scale.forward(f)
        return _Piece(i, variance, found[:, 1:], np.nan_to_num(residuals, posinf=0, neginf=0))

    def _pieces(self) -> Iterator[_Piece]:
        yield from self._kept
        yield from map(self._piece, self._rows[len(self._kept) :])

    @cached_property
    def bread(self) -> Floats:
        """D'D, in every entry of θ."""
        with np.errstate(over="ignore"):  # `invert` leaves such an entry out
            return np.sum([piece.slopes.T @ piece.slopes for piece in self._pieces()], axis=0)

    @cached_property
    def _inverse(self) -> Floats:
        found, on = np.zeros_like(self.bread), np.ix_(self.on, self.on)
        found[on] = invert(self.bread[on])[0]
        return found

    def _influences(self) -> Iterator[tuple[_Piece, Floats, Floats]]:
        """Each piece, with how its terms' errors move the estimates, and their leverages."""
        for piece in self._pieces():
            moves = piece.slopes @ self._inverse
            yield piece, moves, np.clip(np.einsum("ta,ta->t", moves, piece.slopes), 0, 1)

    @cached_property
    def _by_variance(self) -> _Sums:
        left, squares = self.sizes.astype(float), np.zeros(len(self.sizes))
        shares = np.zeros((len(self.sizes), len(self.theta)))
        for piece, moves, h in self._influences():
            left -= np.bincount(piece.variance, h, len(left))
            squares += np.bincount(piece.variance, piece.residuals**2, len(left))
            for a, move in enumerate(moves.T):
                shares[:, a] += np.bincount(piece.variance, move**2, len(left))
        left = np.maximum(left, _ALONE)
        return _Sums(freedom=left, unbiased=squares / left, shares=shares)

    @cached_property
    def _parts(self) -> Floats:
        """(variances, P) what each variance adds to each estimate's, if the model's noise holds."""
        sums = self._by_variance
        weights = sums.unbiased if self.variances is None else self.inflation().ravel()
        return weights[:, None] * sums.shares

    @cached_property
    def _plain(self) -> Floats:
        """(P,) each estimate's variance from the sandwich, or from the information as it stands."""
        if self.variances is None:
            return np.maximum(np.diag(self._inverse @ self.meat @ self._inverse), 1e-300)
        return np.maximum(self._by_variance.shares.sum(axis=0), 1e-300)

    def inflation(self) -> Floats:
        """(groups, d) n / (n - Σh), by which each variance is too small."""
        left = self._by_variance.freedom
        return np.where(left > _ALONE, self.sizes / left, 1.0).reshape(self.design.sizes.shape)

    def widening(self) -> Floats:
        """(P,) the factor that raises each estimate's variance to what the model's noise implies.

        In a short series a sandwich often falls below that by chance.
        """
        return np.maximum(self._parts.sum(axis=0) / self._plain, 1.0)

    @cached_property
    def meat(self) -> Floats:
        """The sum over transitions of the outer product of their scores, with each residual
        divided by √(1 - h) (MacKinnon and White's HC2)."""
        usual, found = self._by_variance.unbiased, np.zeros_like(self.bread)
        for piece, _, h in self._influences():
            errors = piece.residuals / np.sqrt(np.maximum(1 - h, _ALONE))
            errors = np.where(1 - h > _ALONE, errors, np.sqrt(usual[piece.variance]))
            firsts = np.flatnonzero(np.diff(piece.transition, prepend=-1))
            scores = np.add.reduceat(piece.slopes * errors[:, None], firsts)
            scores[:, np.isinf(np.diag(self.bread))] = 0
            found += scores.T @ scores
        return found

    def freedom(self) -> Floats:
        """(P,) the degrees of freedom of each estimate's variance, by Satterthwaite's method.

        What a sandwich has beyond the model's own variance takes Bell and McCaffrey's. They are
        infinite for an entry that is not `on`.
        """
        own = self._parts.sum(axis=0)
        spread = (1 / self._by_variance.freedom) @ (self._parts / np.maximum(own, 1e-300)) ** 2
        if self.variances is None:
            share = np.minimum(own / self._plain, 1.0)
            spread = share * spread + (1 - share) * np.maximum(self._sandwich_spread(), spread)
        return np.where(spread > 0, np.maximum(1 / np.maximum(spread, 1e-300), 1), np.inf)

    def _sandwich_spread(self) -> Floats:
        """The sandwich is a weighted sum of squared residuals, whose covariance is I - H."""
        sizes = np.sqrt(np.maximum(np.diag(self._inverse), 1e-300))
        spread = np.zeros(len(self.theta))
        for _, moves, _ in self._influences():
            squares = (moves / sizes) ** 2
            spread += np.einsum("ta,ta->a", squares, squares)
        if len(self._rows) == 1:
            [(piece, moves, h)] = self._influences()
            for a in np.flatnonzero(spread > 1 / _NORMAL):
                weights = (moves[:, a] / sizes[a]) ** 2 / np.maximum(1 - h, _ALONE)
                weights[1 - h < _ALONE] = 0
                crossed = (moves * weights[:, None]).T @ piece.slopes
                spread[a] += np.sum(crossed * crossed.T) - np.sum((weights * h) ** 2)
        return spread
