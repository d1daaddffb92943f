"""``Design.chained`` and ``joint_step``, for the margins that one block or the driver holds.

With φ a margin's correlation with the one before it in its chain, an effect is φ times that one's,
plus a step of variance 1 − φ². So K⁻¹ is tridiagonal. All the chains are laid end to end, with a φ
of 0 at each start, and one call to LAPACK solves them all. No chain has margins in two places.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import pyarrow as pa
from scipy import sparse
from scipy.linalg import lapack

from hanova_spark.core.expr import Design, Floats, ratio
from hanova_spark.core.ordering import REACH
from hanova_spark.core.protocol import Order, Sparse
from hanova_spark.core.terms import Term
from hanova_spark.frames.local.codes import Codes, narrow
from hanova_spark.frames.local.hashing import hash_integers, hash_text


class Positions(NamedTuple):
    """An ordered factor's, by the hashes of its labels."""

    hashes: Codes  # ascending
    positions: Floats

    @classmethod
    def of(cls, order: Order) -> Positions:
        hashes = hash_text(pa.array(order.labels, pa.string()))
        return cls(np.sort(hashes), order.positions[np.argsort(hashes)])

    def at(self, hashes: Codes) -> Floats:
        places = np.minimum(np.searchsorted(self.hashes, hashes), len(self.hashes) - 1)
        return np.where(self.hashes[places] == hashes, self.positions[places], np.nan)


@dataclass(frozen=True)
class Chains:
    count: int  # of all the margins
    rows: Codes  # those in chains, in order
    phi: Floats
    twins: Codes  # the same margins of the chains' own terms, or −1 for those of the cell term

    @classmethod
    def of(cls, Z: Design, terms: Codes, hashes: Codes, orders: Mapping[int, Positions]) -> Chains:
        """``hashes`` has those of each margin's labels, in the order of its term's factors."""
        none = cls.none(len(terms))
        rows, phi, twins = [none.rows], [none.phi], [none.twins]
        for term in Z.chains:
            own, of_term = (np.flatnonzero(terms == J.id) for J in (term, Term(term)))
            place = term.index(term.along)
            position = orders[term.along].at(hashes[own, place])
            others = np.delete(hashes[own, : term.order], place, axis=1)
            chain = hash_integers(0 * own, *others.T)
            order = np.lexsort([position, chain])
            position, chain = position[order], chain[order]
            distance = np.where(chain[1:] == chain[:-1], np.diff(position), np.nan)
            rows.append(own[order])
            phi.append(np.append(0, np.nan_to_num(np.exp(-distance / REACH)))[: len(own)])
            twins.append(np.full(len(own), -1))
            if len(of_term):
                mine, theirs = (
                    np.argsort(hash_integers(*hashes[e].T)) for e in (rows[-1], of_term)
                )
                twins[-1][mine] = of_term[theirs]
        return cls(
            len(terms), narrow(np.hstack(rows)), np.hstack(phi), np.hstack(twins, dtype=np.int32)
        )

    @classmethod
    def none(cls, count: int) -> Chains:
        return cls(count, np.empty(0, int), np.empty(0), np.empty(0, int))

    def precision(self, x: Floats, _: Floats | None = None) -> Floats:
        diagonal, beside = self._bands()
        of_chains = x.take(self.rows, axis=0)
        product = diagonal[:, None] * of_chains
        product[1:] += beside[:, None] * of_chains[:-1]
        product[:-1] += beside[:, None] * of_chains[1:]
        return self._within(x, product)

    def root(self, x: Floats, _: Floats | None = None) -> Floats:
        return self._within(x, self._summed(self._steps * x.take(self.rows, axis=0), "N"))

    def root_transposed(self, x: Floats) -> Floats:
        return self._within(x, self._steps * self._summed(x.take(self.rows, axis=0), "T"))

    def solve(self, x: Floats, d: Floats) -> Floats:
        return self._within(x / (1 + d), self._solved(x.take(self.rows, axis=0), d[self.rows]))

    def inverse_diagonal(self, x: Floats, d: Floats) -> Floats:
        pivots = 1 + d
        if len(self.rows) > 1:
            diagonal, beside = self._bands()
            diagonal = diagonal + d[self.rows, 0]
            down, up = (lapack.dpttrf(diagonal[::way], beside[::way])[0][::way] for way in (1, -1))
            pivots[self.rows, 0] = down + up - diagonal
        return x / pivots

    def joint_step(self, r: Floats, v: Floats, D: Floats, diagonal: Floats) -> Floats:
        """Eliminate the term's own effects, solve for the chain's, and substitute those back."""
        inverse = ratio(np.ones(diagonal.shape), diagonal)
        step = r * inverse
        has_twin = self.twins >= 0
        weight, u = D[self.rows], v[self.rows]
        odds = weight * v[self.twins] * has_twin[:, None]
        starts = np.append(0, np.cumsum(has_twin))
        taken = sparse.csr_array(  # the share of each margin's data that its twin takes
            ((odds / (1 + odds))[has_twin, 0], self.twins[has_twin], starts),
            (len(self.rows), self.count),
        )
        left = r.take(self.rows, axis=0) - taken @ r
        step[self.rows] = of_chains = self._solved(u * left, u * weight / (1 + odds))
        return np.subtract(step, taken.T @ of_chains, out=step)

    def root_matrix(self) -> Sparse:
        """L, for a few margins."""
        return sparse.csr_array(self.root(np.eye(self.count)))

    def sizes(self) -> tuple[Floats, Floats]:
        """The diagonal of K⁻¹, and the sums of its rows."""
        ones = np.ones((self.count, 1))
        return self._within(np.ones(self.count), self._bands()[0]), self.precision(ones)[:, 0]

    def head(self, count: int) -> Chains:
        """Of the first margins alone."""
        is_kept = self.rows < count
        return Chains(count, self.rows[is_kept], self.phi[is_kept], self.twins[is_kept])

    @property
    def _steps(self) -> Floats:
        return np.sqrt(1 - self.phi**2)[:, None]

    def _summed(self, x: Floats, way: str) -> Floats:
        """Each value plus φ times the sum before it or, the other way, after it."""
        bands = np.array([np.ones(len(x)), -np.roll(self.phi, -1)])
        return lapack.dtbtrs(bands, x, "L", way)[0] if x.size else x

    def _bands(self) -> tuple[Floats, Floats]:
        """K⁻¹'s diagonal, and the entries beside it."""
        of_step = 1 / (1 - self.phi**2)
        return of_step + np.roll(of_step - 1, -1), -(of_step * self.phi)[1:]

    def _solved(self, x: Floats, d: Floats) -> Floats:
        if len(x) < 2:
            return x / (1 + d)
        diagonal, beside = self._bands()
        return lapack.dptsv(diagonal + d[:, 0], beside, x)[2]

    def _within(self, others: Floats, of_chains: Floats) -> Floats:
        if len(self.rows):
            others = others.copy()
            others[self.rows] = of_chains
        return others
