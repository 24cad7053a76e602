"""Any problem of the family in dense matrices, with a plain check of feasibility."""

from dataclasses import dataclass, field, replace

import numpy as np

from tests.oracles import worst_case


@dataclass
class Model:
    """Beams have shape (Q, G, N) here, also with one stream."""

    demands: np.ndarray  # (Q, M, K, N, N), over noise and target; a user needs all K
    priorities: np.ndarray
    costs: np.ndarray  # (Q, N, N)
    streams: np.ndarray  # (M,)
    targets: np.ndarray  # (M,), the weight of the other streams
    is_complex: bool
    bundles: np.ndarray | None = None
    phase_only: bool = False
    bits: int | None = None
    # (matrices (Q, N, N) or (Q, G, N, N), most), summed over all beams
    limits: list = field(default_factory=list)
    equalities: list = field(default_factory=list)  # (matrices, value)
    rules: list = field(default_factory=list)  # (weights (M, Q), least)
    # (M, K, G): 1 for the stream that a demand decodes, and minus the weight of each other.
    table: np.ndarray | None = None
    antennas: np.ndarray | None = None  # (G, N), those that each stream may use
    switches: list = field(default_factory=list)  # (entries (G, N), cost)
    switch_limits: list = field(default_factory=list)  # (a weight for each switch, most)
    # With errors: the demands as rows, (Q, M, K, R, N), and the radii of their balls, (M, K).
    channels: np.ndarray | None = None
    radii: np.ndarray | None = None
    floors: list = field(default_factory=list)  # the places of the floors among the limits

    @property
    def signs(self):
        if self.table is not None:
            return self.table
        own = self.streams[:, None] == np.arange(self.streams.max() + 1)
        return np.where(own, 1, -self.targets[:, None])[:, None].repeat(self.demands.shape[2], 1)

    @property
    def shape(self):
        return len(self.demands), self.signs.shape[2], self.demands.shape[-1]

    def at_margin(self, margin):
        changes = {"table": np.where(self.signs > 0, 1, self.signs * margin)}
        if self.radii is not None:
            changes |= {"channels": self.channels / margin**0.5, "radii": self.radii / margin**0.5}
        return replace(
            self, demands=self.demands / margin, targets=self.targets * margin, **changes
        )

    def with_floors_at(self, margin):
        limits = [
            (a, c * margin if k in self.floors else c) for k, (a, c) in enumerate(self.limits)
        ]
        return replace(self, limits=limits)

    def switches_on(self, beams):
        """(switches, Q)."""
        on = [(beams * entries).any(axis=(1, 2)) for entries, _ in self.switches]
        return np.reshape(on, (-1, len(beams))).astype(bool)

    def usable(self, on):
        """The entries, (G, N), that one slot's switches leave."""
        usable = np.ones(self.shape[1:], bool) if self.antennas is None else self.antennas
        for is_on, (entries, _) in zip(on, self.switches):
            usable = usable & (is_on | ~entries)
        return usable

    def fits(self, on):
        return all((weights @ on <= most + 1e-9).all() for weights, most in self.switch_limits)

    def cost(self, beams):
        prices = np.array([cost for _, cost in self.switches])
        return usage(self.costs, beams) + (prices @ self.switches_on(beams)).sum()

    def worst_demand(self, slot, user, k, beams):
        """The demand's matrix at its worst channel for one slot's beams."""
        if self.radii is None:
            return self.demands[slot, user, k]
        form = (beams.T * self.signs[user, k]) @ beams.conj()
        rows = worst_case(form, self.channels[slot, user, k], self.radii[user, k])
        return rows.T @ rows.conj()

    def gains(self, beams):
        """Each user's worst SINR over its target, (M, Q). With errors it only tells who is met."""
        demands = self.demands
        if self.radii is not None:
            worst = [self.worst_demand(*at, beams[at[0]]) for at in np.ndindex(demands.shape[:3])]
            demands = np.reshape(worst, demands.shape)
        heard = np.einsum("qga,qmkab,qgb->mqkg", beams.conj(), demands, beams).real
        heard = heard * self.signs[:, None]
        return (heard.clip(min=0).sum(axis=3) / (1 - heard.clip(max=0).sum(axis=3))).min(axis=2)

    def allows(self, schedules):
        """For schedules of shape (..., M, Q)."""
        allowed = (schedules.sum(axis=-1) >= self.priorities).all(axis=-1)
        for weights, least in self.rules:
            allowed = allowed & ((weights * schedules).sum(axis=(-1, -2)) >= least - 1e-9)
        if self.bundles is not None:
            leaders = np.argmax(self.bundles[:, None] == self.bundles, axis=1)
            allowed = allowed & (schedules == schedules[..., leaders, :]).all(axis=(-1, -2))
        return allowed

    def faults(self, beams, schedule, tolerance=3e-9):
        beams = beams.reshape(self.shape)

        def excess(matrices, most):
            # Dense forms cancel, so their own rounding error is a share of the uncancelled size.
            values, vectors = np.linalg.eigh(by_stream(matrices, beams.shape[1]))
            along = np.abs(beams.conj()[:, :, None] @ vectors)[:, :, 0] ** 2
            noise = 1e-14 * (np.abs(values).max(axis=2) * along.sum(axis=2)).sum()
            room = tolerance * ((np.abs(values) * along).sum() + abs(most)) + noise
            return (values * along).sum() - most > room

        sizes, on = np.abs(beams), self.switches_on(beams)
        usable = np.array([self.usable(states) for states in on.T])
        top = sizes.max(axis=2, keepdims=True)
        turns = np.angle(np.where(sizes > 0, beams, 1)) * 2 ** (self.bits or 0) / (2 * np.pi)
        broken = {
            "a demand": (self.gains(beams)[schedule] < 1 - tolerance).any(),
            "the schedule": not self.allows(schedule),
            "a limit": any(excess(*limit) for limit in self.limits),
            "an equality": any(excess(a, c) or excess(-a, -c) for a, c in self.equalities),
            "the field": not self.is_complex and np.iscomplexobj(beams),
            "the amplitudes": self.phase_only and (sizes < top * (1 - tolerance))[usable].any(),
            "the streams' antennas": sizes[~usable].any(),
            "the switches' limits": not self.fits(on),
            "the phases": self.bits and (np.abs(turns - turns.round()) > tolerance).any(),
        }
        return [name for name, is_broken in broken.items() if is_broken]


def by_stream(matrices, n_streams):
    return matrices if matrices.ndim == 4 else matrices[:, None].repeat(n_streams, axis=1)


def usage(matrices, beams):
    matrices = by_stream(matrices, beams.shape[1])
    return np.einsum("qga,qgab,qgb->", beams.conj(), matrices, beams).real
