"""What a node knows of user i in slot q, as one integer, and the inequalities that follow.

With z = h^H w, every positive code means that the user is served: ``|z| >= 1``. The codes
``POSITIVE`` and ``NEGATIVE`` add that z is real and has that sign. Those from ``FIRST_ARC`` on
confine arg z to an arc: 4 to 7 are the quadrants, counted from phase zero, and the halves of
arc c are 2c and 2c + 1.
"""

import numpy as np

UNSERVED = -1
FREE = 0
ANY_PHASE = 1
POSITIVE = 2
NEGATIVE = 3
FIRST_ARC = 4
# Codes stay below this. The narrowest arc is then 1e-8 wide, and its chord is 1 to rounding.
CODE_LIMIT = 2**30

# The columns of a lemma's multipliers. The real field uses the first alone.
CHORD, LOWER_EDGE, UPPER_EDGE, MODULUS = range(4)


def _depth(codes: np.ndarray) -> np.ndarray:
    return np.frexp(np.maximum(codes, 1))[1] - 1


def is_divisible(codes: np.ndarray) -> np.ndarray:
    """Whether a branch on the phase can narrow each code."""
    return (codes == ANY_PHASE) | ((codes >= FIRST_ARC) & (codes < CODE_LIMIT // 2))


def signs(codes: np.ndarray) -> np.ndarray:
    """The s in ``s z >= 1`` for the real field; zero where the code implies nothing."""
    return (codes == POSITIVE).astype(float) - (codes == NEGATIVE)


def cuts(codes: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The a and b, each (..., 3), in ``Re(conj(a) z) >= b`` for the chord and the two edges.

    Both are zero where the code does not imply the cut.
    """
    codes, places = np.unique(codes), codes
    places = np.searchsorted(codes, places)  # a batch has few distinct codes
    is_arc = codes >= FIRST_ARC
    n_arcs = np.ldexp(1.0, _depth(codes))
    half = np.pi / n_arcs
    middle = (2 * (codes - n_arcs) + 1) * half
    angles = np.stack([middle, middle - half + np.pi / 2, middle + half - np.pi / 2], axis=-1)
    normals = np.exp(1j * angles) * is_arc[..., None]
    normals += signs(codes)[..., None] * np.array([1, 1j, -1j])  # z is real: two edges meet
    offsets = np.zeros(normals.shape)
    offsets[..., CHORD] = np.where(is_arc, np.cos(half), np.abs(signs(codes)))
    return normals[places], offsets[places]


def implies(known: np.ndarray, assumed: np.ndarray) -> np.ndarray:
    """Whether each code in `known` says at least as much as the one in `assumed`."""
    ancestor = known >> np.maximum(_depth(known) - _depth(assumed), 0)
    return (
        (assumed == FREE)
        | (assumed == known)
        | ((assumed == ANY_PHASE) & (known > FREE))
        | ((assumed >= FIRST_ARC) & (assumed == ancestor))
    )
