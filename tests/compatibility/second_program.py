"""A user's program, written for the second release, which brought groups, phases and floors.

Every later release must run it, so never edit it. Run as a script, it works in the current folder
and prints "done".
"""

import contextlib
import functools
import json
import pickle
from io import StringIO

import attrs
import numpy as np
import scipy.io

import mbqcqp as mb
from mbqcqp import io, studies, testing
from mbqcqp.cli import main

M, K, N, G = 6, 2, 4, 2
# NumPy keeps the stream of its older generator the same in every release.
STACK = np.random.RandomState(0).standard_normal((M, K, N, 2)) @ [1, 1j]
H, GROUPS, RADAR = STACK[:, 0], np.arange(M) % G, np.exp(0.7j * np.arange(N))
LINK = mb.LinkBudget(snr_db=3)
TARGET, SLACK = 10**0.3, 1 - 1e-7


class Sensing(mb.Problem):
    """From nothing: groups, a floor towards a radar target, a cap, and two users kept together."""

    def __init__(self, channels, n_slots=1):
        self.channels, self.n_slots = channels, n_slots

    def formulate(self):
        n_users = len(self.channels)
        return (
            mb.Formulation(demands=LINK.normalize(self.channels), n_slots=self.n_slots, link=LINK)
            .with_streams(np.arange(n_users) % G)
            .with_floor(3.0, vectors=RADAR[: self.channels.shape[1]], per_slot=True)
            .with_cap(400.0, antennas=[0, 1])
            .with_rule(users=[0, 2], weights=[1, -1], at_least=0, at_most=0, per_slot=True)
        )


@attrs.frozen(eq=False, repr=False)
class LastSlotDearer(mb.MultiGroupProblem):
    price: float = attrs.field(kw_only=True)

    def formulate(self):
        return super().formulate().with_costs([1] * (self.n_slots - 1) + [self.price])


class WidebandGroups(mb.WidebandProblem):
    def __init__(self, channels, groups):
        super().__init__(channels, 2, link=LINK)
        self.groups = groups

    def formulate(self):
        return super().formulate().with_streams(self.groups).with_bundles(self.groups)


class WithoutInterference(mb.Relaxation):
    """Prices the demands as if no stream disturbed another, and nothing else held."""

    def relax(self, formulation, control):
        weights = formulation.interference
        faint = None if formulation.streams is None else 1e-6 * weights
        easier = attrs.evolve(formulation, interference=faint, caps=None, rules=None)
        relaxed = mb.StructuredRelaxation().relax(easier, control)
        assert relaxed.factors.shape[:-1] == formulation.beam_shape
        assert relaxed.multipliers.shape == (formulation.demands.shape[1], formulation.n_slots)
        return mb.RelaxedSolution(
            factors=relaxed.factors,
            fractions=relaxed.fractions,
            multipliers=relaxed.multipliers,
            cap_multipliers=np.zeros(len(formulation.caps)),
            rule_multipliers=np.zeros(len(formulation.rules)),
            phase_multipliers=relaxed.phase_multipliers,
            converged=False,
        )


@attrs.frozen
class CheckedDraws(mb.Rounder):
    """Polishes draws, and checks the best against the formulation's own arrays."""

    n_draws: int = 8

    def round(self, formulation, relaxed, control):
        draws = relaxed.sample(self.n_draws, control.rng)
        assert draws.shape == (self.n_draws, *formulation.beam_shape)
        found = filter(None, (mb.polish(formulation, draw) for draw in draws))
        best = min(found, key=lambda one: formulation.cost(one.beamformers), default=None)
        if best is not None:
            check_against_the_data(formulation, best.beamformers, best.assignment)
        return best


def check_against_the_data(data, beams, served):
    beams = beams.reshape(data.n_slots, data.n_streams, data.n_antennas)
    caps, rules = data.caps, data.rules
    along = (abs(beams @ caps.vectors.conj().T) ** 2).sum(axis=1)
    assert (caps.weights @ along.ravel() <= caps.limits + 1e-7 * abs(caps.limits) + 1e-7).all()
    assert (rules.matrix @ served.ravel() >= rules.bounds - 1e-9).all()

    demands = np.broadcast_to(data.demands, (data.n_slots, *data.demands.shape[1:]))
    powers = (abs(np.einsum("qdnr,qgn->dqgr", demands.conj(), beams)) ** 2).sum(axis=3)
    owners = np.arange(data.n_users) if data.owners is None else data.owners
    for power, user in zip(powers, owners):
        own = power[:, 0 if data.streams is None else data.streams[user]]
        weight = 0 if data.streams is None else data.interference[user]
        assert (own >= SLACK * (1 + weight * (power.sum(axis=1) - own)))[served[user]].all()
    assert (served.sum(axis=1) >= data.priorities).all()


def sinr(channels, beams, groups):
    """Shape (M, Q), for channels (M, N) and beams (Q, G, N)."""
    powers = abs(np.einsum("mn,qgn->mqg", channels.conj(), beams)) ** 2
    own = powers[np.arange(len(groups)), :, groups]
    return own / (1 + powers.sum(axis=2) - own)


def solved(problem, solver=None):
    result = (solver or mb.Solver()).solve(problem, seed=0)
    assert result.verify() and result.verify(problem) and str(result)
    assert 0 < result.lower_bound <= result.power
    assert np.isclose(result.ratio, result.power / result.lower_bound)
    check_against_the_data(result.formulation, result.beamformers, result.assignment)
    return result


def groups():
    problem = mb.MultiGroupProblem(H, GROUPS, link=LINK, antenna_limit=50)
    result = solved(problem)
    reached = sinr(H, result.beamformers, GROUPS)
    assert problem.n_groups == G and problem.groups.tolist() == GROUPS.tolist()
    assert result.beamformers.shape == (1, G, N) and (reached > SLACK * TARGET).all()
    assert np.allclose(result.snr_db, 10 * np.log10(reached))
    assert np.allclose(result.formulation.gains(result.beamformers), reached / TARGET)

    whole = LastSlotDearer(H, GROUPS, 2, whole_groups=True, link=LINK, price=2)
    result = solved(whole)
    assert np.array_equal(result.assignment, result.assignment[GROUPS])
    assert np.isclose(result.power, result.slot_powers @ [1, 2])
    exact = solved(whole, mb.ExactSolver(gap=0.05))
    assert isinstance(exact.certificate, mb.ExactCertificate)
    assert exact.lower_bound <= result.power * (1 + 1e-9)

    hopeless = mb.MultiGroupProblem([[1.0], [1.0]], [0, 1], link=LINK)
    try:
        mb.solve(hopeless, seed=0)
    except mb.InfeasibleError as error:
        assert error.proof.verify(hopeless)
    else:
        raise AssertionError("the infeasible problem was solved")


def other_models():
    result = solved(mb.WidebandProblem(STACK, link=LINK))
    worst = (abs(STACK.conj() @ result.beamformers[0]) ** 2).min(axis=1)
    assert np.allclose(result.snr_db[:, 0], 10 * np.log10(worst))
    assert result.certificate.multipliers.shape == (M * K, 1)
    assert solved(WidebandGroups(STACK, GROUPS)).beamformers.shape == (2, G, N)

    beam = solved(mb.MimoProblem(STACK)).beamformers[0]
    assert (np.linalg.norm(STACK.conj() @ beam, axis=1) > SLACK).all()
    covariances = np.einsum("mra,mrb->mab", STACK, STACK.conj())
    assert mb.CovarianceProblem(covariances, 1).mending.max() < 1e-12

    result = solved(mb.MultiSlotProblem(H, 1, phase_only=True))
    assert np.allclose(abs(result.beamformers), abs(result.beamformers[0, 0]))
    assert result.certificate.phase_multipliers.shape == (1, N)
    beam = solved(mb.MultiSlotProblem(H, 1, phase_bits=2)).beamformers[0]
    assert np.allclose((beam / abs(beam[0])) ** 4, 1)

    beams = solved(Sensing(H, 2)).beamformers
    assert ((abs(beams @ RADAR.conj()) ** 2).sum(axis=1) > 3 * SLACK).all()
    balance = np.diag([1.0, -1, 0, 0])
    balanced = mb.Formulation(demands=H, n_slots=1).with_constraint(balance, at_least=0, at_most=0)
    beam = solved(balanced).beamformers[0]
    assert np.isclose(abs(beam[0]), abs(beam[1]))
    assert mb.solve(balanced, effort="low", time_limit=60, seed=1, progress=False).verify()


def the_data():
    data = Sensing(H, 2).formulate()
    assert (data.n_streams, data.beam_shape) == (G, (2, G, N))
    assert data.streams.tolist() == GROUPS.tolist() and np.allclose(data.interference, TARGET)
    assert (data.owners, data.bundles, data.phase_only, data.phase_bits) == (
        None,
        None,
        False,
        None,
    )
    assert data.caps.limits.tolist() == [-3, -3, 400] and len(data.rules) == 4
    assert (data.caps.weights.toarray()[:2] <= 0).all()

    moved = attrs.evolve(data, demands=2 * data.demands, priorities=2)
    assert (len(moved.caps), len(moved.rules), moved.n_streams) == (3, 4, G)
    assert moved.priorities.tolist() == [2] * M and moved.link is data.link
    alone = attrs.evolve(data, streams=None, interference=None)
    assert alone.beam_shape == (2, N) and len(alone.caps) == 3
    free = attrs.evolve(data, caps=None, rules=None)
    assert (len(free.caps), len(free.rules)) == (0, 0)
    assert attrs.evolve(free, n_slots=3, costs=1.0).beam_shape == (3, G, N)
    analog = attrs.evolve(data, phase_bits=3)
    assert analog.phase_only and analog.phase_bits == data.with_phase_only(bits=3).phase_bits
    assert not attrs.evolve(analog, phase_only=False, phase_bits=None).phase_only
    solved(attrs.evolve(free, caps=data.caps, bundles=GROUPS))

    again = mb.Formulation(
        demands=STACK.reshape(-1, N),
        n_slots=2,
        owners=np.repeat(np.arange(M), K),
        streams=GROUPS,
        interference=0.5,
        bundles=GROUPS,
        caps=data.caps,
        rules=data.rules,
    )
    assert again.n_users == M and again.demands.shape == (1, M * K, N, 1)
    solved(pickle.loads(pickle.dumps(again)))
    assert attrs.evolve(mb.MultiGroupProblem(H, GROUPS), n_slots=3).formulate().n_slots == 3


def stages():
    sensing, wideband = Sensing(H), mb.WidebandProblem(STACK, phase_only=True)
    own = mb.Solver(relaxation=WithoutInterference(), rounder=CheckedDraws())
    for problem in (sensing, wideband):
        assert solved(problem, own).lower_bound <= solved(problem).power
    conic = mb.PicosSDPRelaxation().solve(sensing)
    assert conic.covariances.shape == (1, G, N, N)
    assert np.isclose(conic.lower_bound, mb.StructuredRelaxation().solve(sensing).lower_bound, 1e-3)
    testing.check_problem(sensing)
    testing.check_rounder(CheckedDraws(), problems=[sensing, wideband])
    testing.check_relaxation(WithoutInterference(), problems=[wideband])


def max_min():
    problem = mb.MultiGroupProblem(H, GROUPS, link=LINK, antenna_limit=3)
    fair = mb.maximize_margin(problem, power_budget=10, seed=0)
    reached = sinr(H, fair.beamformers, GROUPS)
    assert fair.verify() and fair.verify(problem) and isinstance(fair.status, mb.Status)
    assert SLACK * fair.margin <= reached.min() / TARGET <= fair.upper_bound / SLACK
    assert fair.power <= fair.power_budget / SLACK and fair.power_dbm is None
    assert np.allclose(fair.snr_db, 10 * np.log10(reached))
    assert fair.cap_multipliers.shape == (N,) and fair.formulation.n_streams == G
    io.save_result(fair, "fair.npz")
    io.export_mat(fair, "fair.mat")
    assert io.load_result("fair.npz").margin == fair.margin
    assert scipy.io.loadmat("fair.mat")["groups"].ravel().tolist() == GROUPS.tolist()


def files():
    np.save("parts.npy", np.stack([STACK.real, STACK.imag], axis=-1))
    axes = {"users_axis": 0, "subcarriers_axis": 1, "antennas_axis": 2, "parts_axis": 3}
    assert np.array_equal(io.read_channels("parts.npy", **axes), STACK)
    with open("table.csv", "w") as file:
        file.write("user,re0,im0,re1,im1\na,1,0,0,1\nb,,,,\nc,2,0,0.5,0\n")
    assert io.inspect_file("table.csv").variables[0].columns[0] == ("user", "label")
    reachable = io.ReachableUsers(io.read_channels("table.csv", allow_missing=True))
    link = mb.LinkBudget(snr_db=reachable.pick([0, 3, 6]))
    result = reachable.numbered(solved(mb.MultiSlotProblem(reachable.channels, 1, link=link)))
    assert reachable.users.tolist() == [0, 2] and result.skipped_users.tolist() == [1]
    assert reachable.spread(result.assignment, False)[:, 0].tolist() == [True, False, True]


def command(line, *statuses):
    """Run the command, and return the object that it prints for ``--json``."""
    out = StringIO()
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(StringIO()) as errors:
        try:
            ended = main(line.split())
        except SystemExit as stop:
            ended = stop.code
    assert ended in (statuses or [0]), (line, ended, errors.getvalue())
    return json.loads(out.getvalue()) if "--json" in line else None


def the_command():
    np.save("h.npy", H)
    np.save("stack.npy", STACK)
    np.save("blocked.npy", H * (np.arange(M) != 1)[:, None])
    keys = """n_users n_antennas n_slots field power lower_bound ratio gap_db power_watts power_dbm
        slot_powers snr_db margin_db assignment beamformers status timings convention seed files"""
    always, grouped = set(keys.split()), "--groups 0,1,0,1,0,1 --snr-db 3"

    out = command(f"solve h.npy --slots 1 {grouped} --seed 0 --output r.npz --json")
    assert always | {"n_groups", "groups", "group_powers"} <= out.keys()
    beams = np.array(out["beamformers"]["real"]) + 1j * np.array(out["beamformers"]["imag"])
    assert np.allclose(out["snr_db"], 10 * np.log10(sinr(H, beams, GROUPS)[:, 0]))
    assert np.isclose(sum(out["group_powers"]), out["power"]) and out["assignment"] == [[1]] * M
    assert (out["files"], out["seed"], out["field"]) == (["r.npz"], 0, "complex")
    assert out["power_watts"] is None and out["convention"] == "hHw"

    out = command(
        f"solve h.npy --slots 2 {grouped} --whole-groups --power-budget 9 --seed 0 --json"
    )
    assert out["common_margin_db"] <= out["common_margin_bound_db"] + 1e-6
    out = command("solve blocked.npy --slots 1 --skip-unreachable --noise-dbm 30 --json")
    assert (out["skipped_users"], out["n_users"], out["snr_db"][1]) == ([1], M - 1, None)
    assert np.isclose(out["power_watts"], out["power"])

    stack = "solve stack.npy --slots 1 --seed 0 --json --users-axis 0 --antennas-axis 2"
    out = command(f"{stack} --subcarriers-axis 1 --phase-bits 2")
    assert always <= out.keys() and (out["phase_only"], out["phase_bits"]) == (True, 2)
    assert command(f"{stack} --receive-axis 1 --phase-only")["phase_bits"] is None
    out = command(f"{stack} --jobs 1")
    assert (out["n_realizations"], out["n_solved"], len(out["ratio"])) == (K, K, K)
    assert [each["index"] for each in out["realizations"]] == [[0], [1]]
    assert command("inspect h.npy --json")["variables"][0]["shape"] == [M, N]

    command("solve --example --exact")
    command("verify r.npz fair.npz")
    command("verify h.npy", 1)
    command("solve missing.npy --slots 1", 1)
    command("solve blocked.npy --slots 1", 1)
    command("solve h.npy --slots 1 --output r.npz", 1)
    command("solve h.npy", 2)
    command("solve h.npy --slots 1 --whole-groups", 2)
    command("solve h.npy --slots 1 --antenna-limit 1e-3", 3)
    # Every beam of two signs misses one of these users, which a later release may prove.
    np.save("signs.npy", [[1.0, 1.0], [1.0, -1.0]])
    command("solve signs.npy --slots 1 --field real --phase-bits 1 --seed 0", 4, 3)


def stored_problems():
    """The problems of the files ``result_second_NAME.npz``, by name."""
    signs = np.diag([1.0, -1, 0, 0])
    return {
        "wideband": mb.WidebandProblem(STACK, 2, link=LINK),
        "mimo": mb.MimoProblem(STACK, 2, max_users_per_slot=4),
        "phase_only": mb.MultiSlotProblem(H, 2, phase_only=True),
        "floors": Sensing(H, 2),
        "equality": mb.TwoSlotProblem(H).formulate().with_constraint(signs, at_least=0, at_most=0),
        "exact_complex": mb.TwoSlotProblem(STACK.reshape(-1, N)[:, :2]),
        "exact_schedules": mb.WidebandProblem(STACK, 2, max_users_per_slot=3),
        "margin_groups": mb.MultiGroupProblem(H, GROUPS, link=LINK, antenna_limit=2),
        "margin_phases": mb.MultiSlotProblem(H, 1, phase_bits=2),
    }


def stored_studies():
    """The studies of the files ``study_second_NAME.jsonl``, by name."""
    return {
        "finished": studies.Study(
            n_users=[3, 4],
            n_antennas=3,
            n_slots=[1, 2],
            n_draws=1,
            channels=studies.LineOfSight(angles=(-50, 50)),
            solvers={"default": mb.Solver(), "exact": mb.ExactSolver(gap=0.01)},
            problem=functools.partial(mb.MultiSlotProblem, phase_only=True, antenna_limit=90),
            seed=3,
        ),
        "unfinished": studies.Study(
            n_users=4,
            n_antennas=[3, 4],
            n_slots=1,
            n_draws=3,
            solvers={"default": mb.Solver(), "own": mb.Solver(rounder=CheckedDraws())},
            problem=functools.partial(
                mb.MultiGroupProblem, groups=[0, 1, 0, 1], link=LINK, slot_power_limit=1000
            ),
            seed=4,
        ),
    }


if __name__ == "__main__":
    groups()
    other_models()
    the_data()
    stages()
    max_min()
    files()
    the_command()
    print("done")
