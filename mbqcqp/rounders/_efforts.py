"""What each effort gives the default search."""

import attrs


@attrs.frozen(kw_only=True)
class SearchSettings:
    # The annealing's starts and steps, as multiples of the normal numbers.
    starts: float = 1.0
    steps: float = 1.0
    # A multiple of the annealing's budget. Unlike ``starts``, it keeps the least number of starts.
    budget: float = 1.0
    # Batches of fresh starts, and batches that restart from the best points so far.
    rounds: int = 1
    reheats: int = 0
    # How many starts of a batch are polished. With demands alone the annealing ranks them well, and
    # the second number holds.
    polished: int = 2
    plainly_polished: int = 1
    # A long search is left out once the power is proved to be within this share of the optimum.
    enough: float = 5e-3
    # The length of the search over sets, and of that from random starts, as multiples of the
    # normal.
    moves: float = 1.0
    # Rounds of looking for a first schedule under rules.
    attempts: int = 4
    # Under channel errors, the most whole searches on different samples of the channels.
    on_samples: int = 5


EFFORTS = {
    "low": SearchSettings(starts=0.4, steps=0.5, polished=1, moves=0.2, attempts=2, on_samples=1),
    "normal": SearchSettings(),
    "high": SearchSettings(
        starts=2,
        steps=1.5,
        rounds=4,
        reheats=3,
        polished=6,
        plainly_polished=6,
        enough=1e-3,
        moves=8,
        attempts=6,
        on_samples=8,
    ),
}
