"""The small blocks that stand for the groups' semidefinite conditions, and their derivatives.

With the demands and the caps' vectors as the rows of V, and loads l that are linear in the
multipliers, all the streams of one kind share R = c I + V^H diag(l) V. Stream g's dual slack Z_g is
R less a term in the span of its own k demands, which has the orthonormal rows B_g. So for

    T_g = B_g R^-1 B_g^H,    W_g = R^-1 B_g^H T_g^-1,    U_g = V W_g

Z_g is semidefinite exactly where its k by k Schur complement N_g = W_g^H Z_g W_g is, and that is
concave in the multipliers. The stream's covariance is W_g A_g W_g^H for a k by k matrix A_g. This
is the structure of Dong and Wang, "Multi-group multicast beamforming: optimal structure and
efficient algorithms" (2020).
"""

from typing import NamedTuple

import numpy as np

from mbqcqp._scaled import Scaled
from mbqcqp._support.linalg import abs2, adjoint, gram_factor, lower_gram, over_factor
from mbqcqp._support.validation import Array

# The Newton matrix is summed in bands of so many rows, which skips most of its upper triangle.
_BAND = 64


class Family(NamedTuple):
    """The g streams of one kind that have m demands each, in a span of k dimensions."""

    kind: int
    streams: Array
    members: Array  # (g, m), each stream's own demands
    spans: Array  # (g, k, n), B
    own: Array  # (g, L), 1 on a stream's own demands
    others: Array  # (g, L), the sign and weight with which each other vector counts in its row


class Blocks(NamedTuple):
    """A family at given multipliers."""

    beams: Array  # (g, n, k), W
    powers: Array  # (g, k, k), W^H W
    received: Array  # (g, L, k), U
    grams: Array  # (g, k, k), T
    slacks: Array  # (g, k, k), N
    signs: Array  # (g, L)


class SharedRows:
    """The rows of a one-slot problem: D demands, and then K caps."""

    def __init__(self, scaled: Scaled) -> None:
        frames, layout, caps = scaled.frames, scaled.streams, scaled.caps
        self.n_demands, width = len(scaled.needs), frames.cap_directions.shape[1]
        self.vectors = np.hstack([frames.directions[:, :, 0], frames.cap_directions])
        self.leaks = np.append(layout.leaks[:, 0], np.ones(width))
        self.rhs = np.append(scaled.needs[:, 0], -caps.levels)
        firsts = np.unique(scaled.beam_kinds, return_index=True)[1]
        #: For each kind, the caps' weights on its vectors, (K, L - D).
        self.cap_weights = [
            caps.weights[:, first * width : (first + 1) * width].toarray() for first in firsts
        ]
        counts = np.bincount(layout.of_demands, minlength=layout.count)
        self.families = [
            self._family(scaled, kind, (scaled.beam_kinds == kind) & (counts == count))
            for kind, count in sorted(set(zip(scaled.beam_kinds.tolist(), counts.tolist())))
            if count
        ]
        #: For each kind, the vectors that are no demand of its streams.
        self.foreign = np.ones(self.vectors.shape[:2], dtype=bool)
        for family in self.families:
            self.foreign[family.kind, family.members] = False

    def _family(self, scaled: Scaled, kind: int, is_in: Array) -> Family:
        (streams,), (_, n_vectors, n) = is_in.nonzero(), self.vectors.shape
        own = np.pad(scaled.streams.own[:, streams].T, ((0, 0), (0, n_vectors - self.n_demands)))
        members = own.nonzero()[1].reshape(len(streams), -1)
        if members.shape[1] < n:
            spans = adjoint(np.linalg.qr(adjoint(self.vectors[kind, members]))[0])
        else:
            spans = np.broadcast_to(np.eye(n, dtype=self.vectors.dtype), (len(streams), n, n))
        return Family(kind, streams, members, spans, 1.0 * own, -self.leaks * ~own)

    def on_vectors(self, kind: int, y: Array) -> Array:
        """Multipliers of the rows as weights of a kind's vectors."""
        return np.append(y[: self.n_demands], y[self.n_demands :] @ self.cap_weights[kind])

    def on_rows(self, kind: int, values: Array) -> Array:
        """The transpose of `on_vectors`, along the first axis."""
        if len(values) == self.n_demands:
            return values
        return np.concatenate(
            [values[: self.n_demands], self.cap_weights[kind] @ values[self.n_demands :]]
        )

    def blocks(self, y: Array, cost: float, signal: float) -> tuple[list[Blocks], dict[int, Array]]:
        """Each family's blocks, where own signals count ``signal`` times, and each R's factor.

        It raises LinAlgError unless R is definite.
        """
        found, roots = [], {}
        for family in self.families:
            vectors, weights = self.vectors[family.kind], self.on_vectors(family.kind, y)
            (g, k, n) = family.spans.shape
            if family.kind not in roots:
                loaded = vectors * np.sqrt(weights * self.leaks)[:, None]
                roots[family.kind] = gram_factor(loaded, cost)
            root = roots[family.kind]
            spans = over_factor(family.spans.reshape(-1, n), root, is_adjoint=True)
            spans = spans.reshape(g, k, n)
            grams = spans @ adjoint(spans)
            whitened_beams = (np.linalg.inv(grams) @ spans).reshape(-1, n)
            beams = over_factor(whitened_beams, root, is_adjoint=False).conj()
            received = (vectors @ beams.T).reshape(-1, g, k).swapaxes(0, 1)
            beams = beams.reshape(g, k, n).swapaxes(1, 2)
            powers = adjoint(beams) @ beams
            signs = signal * family.own + family.others
            slacks = cost * powers - weighted_gram(received, signs * weights)
            found.append(Blocks(beams, powers, received, grams, hermitian(slacks), signs))
        return found, roots

    def values(self, blocks: list[Blocks], matrices: list[Array], own_only: bool = False) -> Array:
        """The rows' left-hand sides for these A, or just the demands' own signals."""
        total = np.zeros(len(self.rhs))
        for family, block, matrix in zip(self.families, blocks, matrices):
            powers = _row_products(block.received @ matrix, block.received)
            total += self.on_rows(
                family.kind, (powers * (family.own if own_only else block.signs)).sum(axis=0)
            )
        return total

    def _doubled_products(self, blocks: list[Blocks], roots: dict[int, Array]) -> dict[int, Array]:
        """Each kind's 2 V R^-1 V^H. The rows of a stream's own demands are those of 2 U T U^H."""
        n_vectors, products = self.vectors.shape[1], {}
        for kind, root in roots.items():
            vectors, foreign = self.vectors[kind], self.foreign[kind]
            products[kind] = np.empty((n_vectors, n_vectors), vectors.dtype)
            if foreign.any():
                whitened = over_factor(2 * vectors[foreign], root, is_adjoint=True)
                solved = over_factor(whitened, root, is_adjoint=False)
                products[kind][foreign] = solved @ adjoint(vectors)
        for family, block in zip(self.families, blocks):
            own = np.take_along_axis(block.received, family.members[..., None], 1)
            rows = own @ (2 * block.grams) @ adjoint(block.received)
            products[family.kind][family.members] = rows
        return products

    def newton_matrix(
        self,
        blocks: list[Blocks],
        roots: dict[int, Array],
        factors: list[Array],
        inverses: list[Array],
    ) -> Array:
        """sum_g (c c^T) * Re[(U A U^H) * conj(U (N^-1 - 2 T) U^H + 2 V R^-1 V^H)], for signs c.

        ``factors`` has the Cholesky factors of the A, and ``inverses`` the N^-1.
        """
        total, products = np.zeros((len(self.rhs),) * 2), self._doubled_products(blocks, roots)
        for family, block, factor, inverse in zip(self.families, blocks, factors, inverses):
            received, curvature = block.received, inverse - 2 * block.grams
            sent = (received @ factor) * block.signs[..., None]
            shared = products[family.kind]
            if received.shape[2] == 1:  # Both products have rank one, and so has theirs.
                powers = abs2(received[..., 0]) * block.signs
                matrix = np.tril((powers.T * (abs2(factor) * curvature.real).ravel()) @ powers)
                matrix += (lower_gram(sent[..., 0].T) * shared.conj()).real
            else:
                matrix = _summed_products(sent, received @ curvature, received, shared)
            matrix += np.tril(matrix, -1).T
            total += self.on_rows(family.kind, self.on_rows(family.kind, matrix).T)
        return total


def _row_products(first: Array, second: Array) -> Array:
    """Re(a b^H) for each pair of rows a and b."""
    return np.einsum("...k,...k->...", first.view(float), second.view(float))


def _summed_products(sent: Array, left: Array, right: Array, shared: Array) -> Array:
    """The lower triangle of sum_g Re[(sent sent^H) * conj(left right^H + shared)]."""
    total = np.zeros_like(shared, order="C").view(float)
    for own, one, other in zip(sent, left, adjoint(right)):
        gram = lower_gram(own)
        for first in range(0, len(one), _BAND):
            band = np.s_[first : first + _BAND, : first + _BAND]
            term = one[band[0]] @ other[:, band[1]]
            term += shared[band]
            parts = term.view(float)
            parts *= gram[band].view(float)
            total[band[0], : parts.shape[1]] += parts
    return total if shared.dtype.kind != "c" else total[:, ::2] + total[:, 1::2]


def weighted_gram(rows: Array, weights: Array) -> Array:
    """rows^H diag(weights) rows, for a stack of both."""
    return adjoint(rows) @ (rows * weights[..., None])


def hermitian(matrices: Array) -> Array:
    return (matrices + adjoint(matrices)) / 2
