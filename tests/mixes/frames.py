"""Random mixes with groups in every problem, limits on a group's users, and given schedules."""

import numpy as np

from tests.mixes.networks import NetworkDrawing

WITH_OWN_GROUPS = ("groups", "cells", "layered")


class FrameDrawing(NetworkDrawing):
    def beam_options(self):
        if self.kind not in WITH_OWN_GROUPS and self.m > 1 and self.sometimes("grouped", 0.6):
            self.model.streams = self.rng.permutation(np.arange(self.m) % 2)
            self.state_groups()
        super().beam_options()

    def schedule_options(self):
        super().schedule_options()
        model = self.model
        if self.kind not in WITH_OWN_GROUPS and "groups" not in self.options:
            return
        if "groups" in self.options and self.sometimes("whole", 0.2):
            self.options["whole_groups"], model.bundles = True, model.streams
        elif model.bundles is None and self.sometimes("users_per_group", 0.6):
            members = model.streams == np.arange(model.streams.max() + 1)[:, None]
            most = np.maximum(1, np.ceil(members @ model.priorities / self.q))
            self.options["max_users_per_group"] = most
            for users, limit in zip(members, most):
                model.rules += [(-np.outer(users, row), -limit) for row in np.eye(self.q)]

    def given_schedule(self, schedule):
        if schedule.any() and self.model.allows(schedule) and self.sometimes("assignment", 0.6):
            self.options["assignment"] = schedule
            self.model.rules.append((np.where(schedule, 1, -1), schedule.sum()))
