"""How long a design searches."""

from typing import Literal, NamedTuple

import attrs

from mbqcqp.rounders import AnnealingRounder
from mbqcqp.solver import Solver

EffortName = Literal["low", "normal", "high"]


def stages_for(effort: EffortName) -> Solver:
    """The stages of a whole solve within a design. A wrong effort is named."""
    return Solver(rounder=AnnealingRounder(effort=effort))


class Pace(NamedTuple):
    """When a descent ends."""

    least_gain: float  # by how much a step must lower the level, on average
    window: int  # the steps in that average, since single ones are uneven
    max_solves: int
    n_prices: int = 2  # for so many sets of prices in turn, where a solve holds those


@attrs.frozen(kw_only=True)
class DesignSettings:
    # Descents from different starts end a few per cent apart, so several race. The race goes on
    # from the least number towards the most until others have come as far as the leader.
    least_starts: int
    most_starts: int
    racing: Pace
    # The best of them descend to the end.
    n_finalists: int
    refining: Pace
    # How often a whole solve may find a better schedule or basin, for a new descent.
    n_reschedules: int
    # On a grid: the roundings of the finalists, each turned differently, then the kicks to the
    # best of those, and the solves in the descent from each.
    n_roundings: int
    n_kicks: int
    grid_solves: int
    # The softness of a problem with kinks, stage by stage. The race has the first, and the last
    # costs about its own share of the power.
    softness: tuple[float, ...] = (0.2, 0.02, 0.001)

    def for_rugged(self) -> "DesignSettings":
        """Where there are many local optima, descents are slow, and it takes longer to tell."""
        gain, window, max_solves, n_prices = self.racing
        return attrs.evolve(
            self,
            least_starts=self.most_starts,
            racing=Pace(gain / 5, window + 2, 2 * max_solves, n_prices),
            refining=self.refining._replace(window=self.refining.window + 2),
            n_finalists=2 * self.n_finalists,
        )


EFFORTS = {
    "low": DesignSettings(
        least_starts=1,
        most_starts=1,
        racing=Pace(2e-3, 3, 20),
        n_finalists=1,
        refining=Pace(2e-4, 4, 40, 3),
        n_reschedules=1,
        n_roundings=2,
        n_kicks=0,
        grid_solves=40,
    ),
    "normal": DesignSettings(
        least_starts=4,
        most_starts=14,
        racing=Pace(1e-3, 3, 50),
        n_finalists=1,
        refining=Pace(2e-5, 3, 150, 4),
        n_reschedules=3,
        n_roundings=8,
        n_kicks=8,
        grid_solves=80,
    ),
    "high": DesignSettings(
        least_starts=40,
        most_starts=80,
        racing=Pace(2e-4, 5, 100),
        n_finalists=3,
        refining=Pace(2e-6, 8, 500, 8),
        n_reschedules=6,
        n_roundings=48,
        n_kicks=96,
        grid_solves=300,
    ),
}
