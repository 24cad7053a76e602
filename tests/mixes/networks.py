"""Random mixes with the options of whole networks: cells, layers, switches and channel errors."""

import numpy as np

import mbqcqp as mb
from tests.mixes.draw import KINDS, Drawing


class NetworkDrawing(Drawing):
    kinds = (*KINDS, "cells", "cells", "layered", "layered")

    def __init__(self, rng):
        super().__init__(rng)
        if self.kind == "cells":
            self.n_cells, n_each = [(2, 1), (2, 2), (2, 2), (3, 1)][rng.integers(4)]
            self.n = self.n_cells * (n_each if self.is_tiny else 3)
        if self.is_tiny:  # The reference has switches to enumerate too.
            self.m = min(self.m, (5, 4, 3)[self.q - 1])

    def users(self):
        build = super().users()
        self.rows = np.broadcast_to(self.normalised, (self.q, *self.normalised.shape[1:]))
        return {"cells": self.cells, "layered": self.layered}.get(self.kind, lambda: build)()

    def cells(self):
        rng, model, count = self.rng, self.model, self.n_cells
        n_groups, antennas = model.shape[1], np.eye(count, dtype=bool).repeat(self.n // count, 1)
        cells = [None, rng.integers(count, size=n_groups), rng.random((n_groups, count)) < 0.5]
        cells = cells[rng.integers(3)]
        if cells is not None:
            if cells.ndim == 2:
                cells[np.arange(n_groups), rng.integers(count, size=n_groups)] = True
            model.antennas = antennas[cells] if cells.ndim == 1 else cells @ antennas
        if self.sometimes("cell_costs", 0.4):
            costs = 10 ** rng.uniform(-1, 1, count)
            self.options["cell_costs"] = costs / self.unit**2
            model.switches += zip(antennas[:, None], costs)
        if self.sometimes("cell_power_limit", 0.3):
            limits = 10 ** rng.uniform(0, 1.5, count)
            self.options["cell_power_limit"] = limits / self.unit**2
            for row, limit in zip(antennas, limits):
                self.in_each_slot(np.diag(row * 1.0), limit)
        channels, groups = self.raw[0, :, 0, 0].reshape(self.m, count, -1), model.streams
        return lambda **rest: mb.MultiCellProblem(channels, groups, cells, n_slots=self.q, **rest)

    def layered(self):
        model, levels = self.model, self.rng.uniform(-8, 3, self.m)
        common, own = 10 ** (levels / 10), model.signs[:, 0]
        model.table = np.stack(
            [
                np.column_stack([own, np.zeros(self.m)]),
                np.column_stack([-common[:, None] * np.ones_like(own), np.ones(self.m)]),
            ],
            axis=1,
        )
        gains = np.column_stack([np.ones(self.m), model.targets / common])
        model.demands = model.demands * gains[..., None, None]
        self.rows = self.rows * np.sqrt(gains)[..., None, None]
        channels, groups = self.raw[0, :, 0, 0], model.streams
        return lambda **rest: mb.LayeredProblem(
            channels, groups, common_snr_db=levels, n_slots=self.q, **rest
        )

    def beam_options(self):
        super().beam_options()
        self.error_options()
        if self.kind in ("groups", "wideband") and self.sometimes("tables", 0.3):
            self.stream_options()
        self.switch_options()

    def error_options(self):
        model, norms = self.model, np.linalg.norm(self.normalised, axis=(3, 4))
        if self.kind != "covariance" and self.sometimes("errors", 0.3):
            least = np.where(norms > 0, norms, 1).min(axis=(0, 2))
            if model.antennas is not None:
                own = self.normalised[0, :, 0, 0] * model.antennas[model.streams]
                least = np.linalg.norm(own, axis=1)
            radii = least * self.rng.uniform(0.01, 0.2) * (self.rng.random(self.m) < 0.85)
            self.options["error_radius"] = radii * self.scales
            gains = np.linalg.norm(self.rows[0], axis=(2, 3)) / (norms[0] + 1e-300)
            gains = gains if self.kind == "layered" else np.ones(self.rows.shape[1:3])
            model.channels, model.radii = self.rows, radii[:, None] * gains

    def stream_options(self):
        """A weight for each stream's interference, and perhaps a stream that nobody decodes."""
        rng, model, (_, _, k) = self.rng, self.model, self.model.demands.shape[:3]
        count, antennas = model.shape[1] + int(rng.random() < 0.4), None
        leaks = rng.choice([0, 0.3, 1, 1], (self.m, count)) * model.targets[:, None]
        own = model.streams[:, None] == np.arange(count)
        model.table = np.where(own, 1, -leaks)[:, None].repeat(k, axis=1)
        if model.radii is None and self.sometimes("confined", 0.4):
            antennas = [self.some(self.n) for _ in range(count)]
            model.antennas = np.array([np.isin(np.arange(self.n), own) for own in antennas])
            antennas = model.antennas
        keywords = {"interference": leaks, "n_streams": count, "antennas": antennas}
        self.then("with_streams", model.streams, **keywords)

    def switch_options(self):
        rng, model, n, n_streams = self.rng, self.model, self.n, self.model.shape[1]
        if model.switches or n == 1:
            return
        if self.sometimes("active", 0.25):
            most = self.options["max_active_antennas"] = int(rng.integers((n + 1) // 2, n))
            model.switches += [(row[None], 0.0) for row in np.eye(n, dtype=bool)]
            model.switch_limits.append((np.ones(n), most))
        elif self.sometimes("switches", 0.15):
            antennas, streams = (
                np.array([np.isin(np.arange(size), self.some(size)[:2]) for _ in range(3)])
                for size in (n, n_streams)
            )
            costs, weights = rng.choice([0, 0.3, 2], 3), rng.uniform(0.5, 1.5, 3)
            most = weights.sum() * rng.uniform(0.7, 1.2)
            model.switches += zip(streams[:, :, None] & antennas[:, None], costs)
            model.switch_limits.append((weights, most))
            keywords = {"costs": costs / self.unit**2, "weights": weights, "at_most": most}
            self.then("with_switches", antennas, streams=streams, **keywords)

    def rough_point(self):
        beams, schedule = super().rough_point()
        if self.kind == "layered":
            beams[:, -1] = 2 * beams.sum(axis=1)
        return beams * (1.0 if self.model.antennas is None else self.model.antennas), schedule

    def stream_weights(self, word):
        if self.model.shape[1] == 1 or not self.sometimes("stream_weights", 0.5):
            return None
        weights = self.rng.choice([0, 0.5, 1] + [-1] * (word != "floor"), self.model.shape[1])
        weights[self.rng.integers(len(weights))] = 1
        return weights
