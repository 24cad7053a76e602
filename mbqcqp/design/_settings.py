"""How long the design searches."""

from typing import Literal

import attrs

from mbqcqp.design._descent import Pace

EffortName = Literal["low", "normal", "high"]


@attrs.frozen(kw_only=True)
class DesignSettings:
    # Descents from different starts end a few per cent apart, so several race.
    n_starts: int = 6
    racing: Pace = attrs.field(default=Pace(3e-4, 60))
    # The best of them descend to the end.
    n_finalists: int = 1
    refining: Pace = attrs.field(default=Pace(2e-5, 150))
    # The softness of a problem with kinks, stage by stage. The race has the first, and the last
    # costs about its own share of the power.
    softness: tuple[float, ...] = (0.1, 0.01, 0.001)
    # How often a whole solve may find a better schedule or basin, for a new descent.
    n_reschedules: int = 3
    # On a grid: the roundings of the finalists, each turned differently, and the solves for each.
    n_roundings: int = 4
    moving_solves: int = 80


EFFORTS = {
    "low": DesignSettings(
        n_starts=1, refining=Pace(2e-4, 40), n_reschedules=1, n_roundings=1, moving_solves=40
    ),
    "normal": DesignSettings(),
    "high": DesignSettings(
        n_starts=40,
        racing=Pace(1e-4, 150),
        n_finalists=4,
        refining=Pace(2e-6, 500),
        n_reschedules=6,
        n_roundings=24,
        moving_solves=300,
    ),
}
