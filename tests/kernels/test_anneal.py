"""The annealing kernel against the same steps in plain double precision."""

import numpy as np
import pytest
from scipy.special import logsumexp, softmax

import mbqcqp as mb
from mbqcqp._kernels.annealing import anneal, margins
from mbqcqp._kernels.primitives import lanes
from mbqcqp._scaled import scale
from mbqcqp.rounders._annealing.cooling import Batch, _first_state, _scratch
from mbqcqp.rounders._annealing.landscape import Landscape
from tests.oracles import gaussian

SHARPNESS, EXPONENT, LENGTH, MOMENTUM, N_STARTS = 3.0, 2.0, 0.05, 0.8, 3


def test_the_lanes_have_exp_and_log_to_the_stated_accuracy():
    import numba

    @numba.njit(_nrt=False)
    def both(x, y):
        for i in range(0, len(x), lanes.WIDTH):
            lanes.store(x, i, lanes.exp(lanes.load(x, i)))
            lanes.store(y, i, lanes.log(lanes.load(y, i)))

    x, y = np.linspace(-59, 80, 4096, dtype="f4"), np.geomspace(1e-37, 1e37, 4096).astype("f4")
    x[0], exps, logs = -np.inf, np.exp(x.astype(float)), np.log(y.astype(float))
    both(x, y)
    assert 0 < x[0] < 1e-25
    assert x[1:] == pytest.approx(exps[1:], rel=1e-4, abs=0)
    assert y == pytest.approx(logs, abs=2e-5, rel=2e-7)


def soft_minimum(values, memory):
    """The weights and the mean. The memory changes in place."""
    weights = softmax(-SHARPNESS * (values + memory))
    mean = weights @ values
    credit = np.minimum(values - mean, margins._MEMORY_CLIP / SHARPNESS)
    memory += margins._MEMORY_RATE * (margins._MEMORY_GAIN * credit - memory)
    return weights, mean


def over_slots(logs, priority):
    """The largest t with sum(min(1, exp(p (logs - t)))) >= priority, and its slopes."""
    order = np.argsort(-logs)
    levels = [logsumexp(EXPONENT * logs[order[k:]]) - np.log(priority - k) for k in range(priority)]
    shares, below = np.zeros(len(logs)), order[np.argmin(levels) :]
    shares[below] = softmax(EXPONENT * logs[below])
    return min(levels) / EXPONENT, shares


class PlainStart:
    def __init__(self, scaled, beams):
        self.scaled, self.noise, self.velocity = scaled, 1.0, 0
        self.beams = beams / np.linalg.norm(beams)
        self.memory = np.zeros(len(scaled.decisions))
        self.bundle_memory = np.zeros(scaled.needs.shape)

    def log_gains(self, beams):
        """Also the share of the noise in what disturbs each demand."""
        scaled = self.scaled
        heard = (np.abs(scaled.directions @ beams.swapaxes(1, 2)[:, None]) ** 2).sum(axis=2)
        own = heard[:, np.arange(len(scaled.needs)), scaled.streams.of_demands].T
        noise = scaled.needs * self.noise
        disturbance = noise + scaled.streams.leaks * (heard.sum(axis=2).T - own)
        return np.log(own / disturbance), noise / disturbance

    def step(self):
        decisions, (logs, noise_shares) = self.scaled.decisions, self.log_gains(self.beams)
        weights, terms = np.zeros(logs.shape), np.zeros(len(decisions))
        for decision, priority in enumerate(decisions.priorities):
            members, pooled = decisions.of_demands == decision, np.zeros(logs.shape[1])
            for slot in range(len(pooled)):
                memory = self.bundle_memory[members, slot]
                weights[members, slot], pooled[slot] = soft_minimum(logs[members, slot], memory)
                self.bundle_memory[members, slot] = memory
            terms[decision], shares = over_slots(pooled, priority)
            weights[members] *= shares
        on_terms, mean = soft_minimum(terms, self.memory)
        weights *= on_terms[decisions.of_demands, None]

        ascent = np.zeros_like(self.beams)
        for place in np.ndindex(ascent.shape):
            for part in (1, 1j)[: 1 + self.scaled.is_complex]:
                moved = self.beams.copy()
                moved[place] += 1e-7 * part
                ascent[place] += part * (weights * (self.log_gains(moved)[0] - logs)).sum()
        ascent -= np.vdot(self.beams, ascent).real * self.beams
        self.velocity = MOMENTUM * self.velocity + LENGTH * ascent / np.linalg.norm(ascent)
        self.beams = (self.beams + self.velocity) / np.linalg.norm(self.beams + self.velocity)

        slope = max((weights * noise_shares).sum(), anneal._LEAST_NOISE_SHARE)
        self.score = (
            -np.log(self.noise) - (mean + anneal._WORST_SHARE * (min(terms) - mean)) / slope
        )
        self.noise *= np.exp(np.clip(mean / slope, -1 - 9 * slope, 10))


def example(name, is_complex):
    h = gaussian(np.random.default_rng(0), 3, 19, 5, is_complex=is_complex)
    return {
        "plain": lambda: mb.MultiSlotProblem(h[0], 2),
        "priorities": lambda: mb.MultiSlotProblem(h[0], 4, priorities=1 + np.arange(19) % 4),
        "sub-bands": lambda: mb.SubbandProblem(h, slot_costs=[1, 2, 3]),
        "higher rank": lambda: mb.MimoProblem(h.swapaxes(0, 1), 2),
        "wideband": lambda: mb.WidebandProblem(h.swapaxes(0, 1), 2),
        "groups": lambda: mb.MultiGroupProblem(h[0], np.arange(19) % 3, 2),
        "whole groups": lambda: mb.MultiGroupProblem(h[0], np.arange(19) % 3, 2, whole_groups=True),
    }[name]().formulate()


@pytest.mark.parametrize("is_complex", [False, True])
@pytest.mark.parametrize(
    "name",
    ["plain", "priorities", "sub-bands", "higher rank", "wideband", "groups", "whole groups"],
)
def test_soft_margins_and_steps_are_those_of_the_plain_version(name, is_complex):
    scaled = scale(example(name, is_complex))
    shape = (N_STARTS, scaled.n_slots, scaled.n_streams, scaled.dimension)
    beams = gaussian(np.random.default_rng(1), *shape, is_complex=is_complex)
    landscape = Landscape(scaled, 0, 1.0, np.zeros(scaled.needs.shape))
    starts = _first_state(landscape, Batch(beams, np.full(N_STARTS, SHARPNESS)), 1.0)
    parts = landscape.space, landscape.demands, landscape.caps, starts
    plain = [PlainStart(scaled, start) for start in beams]
    for _ in range(3):
        cooling = np.array([[0, EXPONENT, SHARPNESS, LENGTH, MOMENTUM, 1, 0, 1]])
        anneal.advance(*parts, _scratch(landscape, starts.beams), cooling)
        for k, start in enumerate(plain):
            start.step()
            found = starts.beams[:, k, : landscape.width].ravel()
            wanted = start.beams.view(float).ravel()
            assert found / np.linalg.norm(found) == pytest.approx(wanted, abs=3e-4)
            log_noise, score = starts.figures[k, 1:]
            assert [np.exp(log_noise), score] == pytest.approx([start.noise, start.score], rel=0.01)
