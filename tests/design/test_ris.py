from functools import partial

import numpy as np
import pytest

import mbqcqp as mb
from tests.design.networks import (
    LINK,
    every_setting,
    grouped,
    links,
    rayleigh,
    stored_cases,
    unicast_powers,
)

LINKS = links(0, 3, 4, 12)


def channels_of(given, phases):
    direct, reflected, incident = given
    return direct + (reflected * phases[..., None, :]) @ incident


@pytest.fixture(scope="module")
def plain():
    return mb.optimize_ris(grouped, *LINKS)


def test_the_stored_cases_are_matched():
    ratios = [
        mb.optimize_ris(grouped, *given).result.power / best
        for given, _, best in stored_cases("ris")
    ]
    assert len(ratios) == 6
    assert np.mean(ratios) <= 1.01 and max(ratios) <= 1.05


def test_the_result_is_the_optimum_for_the_channels_of_its_phases(plain):
    channels = channels_of(LINKS, plain.phases)
    np.testing.assert_allclose(abs(plain.phases), 1, atol=1e-14)
    np.testing.assert_allclose(plain.channels, channels)
    assert plain.result.power == pytest.approx(unicast_powers(channels), rel=1e-6)
    assert plain.verify() and plain.verify(grouped) and plain.verify(grouped(channels))
    assert not plain.verify(lambda h: grouped(0.9 * h))


@pytest.mark.parametrize("direct", [None, 0, [[0]], [[0.5j]]])
def test_one_antenna_and_one_user_align_every_path(direct):
    _, reflected, incident = links(1, 1, 1, 20)
    gain = (abs(np.sum(direct or 0)) + abs(reflected) @ abs(incident)).item() ** 2
    design = mb.optimize_ris(grouped, direct, reflected, incident)
    assert design.result.power == pytest.approx(10 / gain, rel=1e-4)


def test_one_user_comes_near_the_semidefinite_bound():
    ratios = []
    for seed in range(5):
        direct, reflected, incident = given = links(seed, 1, 4, 16)
        paths = np.vstack([reflected.T * incident, direct]).T
        bound = mb.StructuredRelaxation().solve(
            mb.MimoProblem(paths[None], link=LINK, phase_only=True)
        )
        ratios.append(mb.optimize_ris(grouped, *given).result.power / (bound.lower_bound / 17))
    assert min(ratios) >= 1 - 1e-6 and np.median(ratios) <= 1.01


def test_multicast_from_one_antenna_matches_the_same_problem_as_a_phase_only_beam():
    direct, reflected, incident = given = links(0, 6, 1, 16)  # The power has kinks here.
    paths = np.column_stack([reflected * incident.T, direct])
    power = mb.solve(grouped(paths, 1, phase_only=True), seed=0).power / 17
    assert mb.optimize_ris(partial(grouped, n_groups=1), *given).result.power <= 1.01 * power


@pytest.mark.parametrize(("n_users", "bits", "n_elements"), [(1, 2, 8), (1, 1, 10), (2, 1, 8)])
def test_a_grid_matches_enumeration(n_users, bits, n_elements):
    ratios = []
    for seed in range(3):
        given = links(seed, n_users, 3, n_elements)
        every = channels_of(given, every_setting(n_elements, bits))
        powers = unicast_powers(every) if n_users > 1 else 10 / (abs(every) ** 2).sum(axis=(1, 2))
        design = mb.optimize_ris(grouped, *given, bits=bits)
        np.testing.assert_allclose(design.phases ** (2**bits), 1, atol=1e-12)
        ratios.append(design.result.power / powers.min())
    assert min(ratios) >= 1 - 1e-6 and np.mean(ratios) <= 1.005


class Halved(mb.Problem):
    def __init__(self, channels):
        self.channels = channels

    def formulate(self):
        formulation = mb.Formulation(demands=self.channels / 2, n_slots=1, costs=10 / 4)
        return formulation.with_streams([0, 1, 2], interference=10)


ALIKE = {
    "scaled": lambda h: grouped(3 * h, slot_costs=9),
    "conjugated": lambda h: grouped(h.conj()),
    "reordered": lambda h: grouped(h[::-1, [2, 0, 3, 1]]),
    "mixed": lambda h: grouped(np.fft.fft(h) / 2),
    "single precision": lambda h: grouped(h.astype(np.complex64)),
    "changed in place": lambda h: grouped(np.negative(h, out=h)),
    "y = Hw": partial(grouped, link=mb.LinkBudget(snr_db=10, convention="Hw")),
    "subclass": Halved,
    "formulation": lambda h: grouped(h).formulate(),
}


@pytest.mark.parametrize("name", ALIKE)
def test_any_linear_way_to_state_the_problem_gives_the_same_power(name, plain):
    design = mb.optimize_ris(ALIKE[name], *LINKS)
    assert design.result.power == pytest.approx(plain.result.power, rel=1e-3)
    assert design.verify(ALIKE[name])


def test_units_do_not_matter(plain):
    direct, reflected, incident = LINKS
    make_problem = partial(grouped, link=mb.LinkBudget(snr_db=10, noise=1e-18))
    design = mb.optimize_ris(make_problem, 1e-9 * direct, 1e-3 * reflected, 1e-6 * incident)
    assert design.result.power == pytest.approx(plain.result.power, rel=1e-6)


MISFITS = {
    "not linear": lambda h: grouped(h / np.linalg.norm(h)),
    "are not linear": lambda h: mb.CovarianceProblem(h[:, :, None] * h[:, None].conj(), 1),
    "change its error_radii": lambda h: grouped(h, error_radius=0.01 * abs(h[0, 0] + h[0, 1])),
    "does not depend": lambda h: grouped(LINKS[0]),
    # This one is linear at the large channels with which the search probes it.
    "caps are not linear": lambda h: grouped(h * (1 + (np.linalg.norm(h) < 9))),
}


@pytest.mark.parametrize("cause", MISFITS)
def test_a_problem_that_the_gradient_does_not_fit_is_refused(cause):
    with pytest.raises(ValueError, match=f"gradient does not fit .* make_problem .*{cause}"):
        mb.optimize_ris(MISFITS[cause], *LINKS)


@pytest.mark.parametrize("bits", [None, 4])
def test_a_power_limit_that_no_start_meets_is_met(plain, bits):
    limit = plain.result.power * 1.05
    random = np.exp(2j * np.pi * np.random.default_rng(0).random((200, 12)))
    assert unicast_powers(channels_of(LINKS, random)).min() > limit
    design = mb.optimize_ris(partial(grouped, slot_power_limit=limit), *LINKS, bits, effort="low")
    assert design.result.power <= limit and design.verify()


def test_interference_that_no_start_overcomes_is_overcome():
    # Each user's own antenna reaches it directly, and only the right phases cancel the other.
    direct, reflected, incident = links(3, 2, 2, 24)
    link = mb.LinkBudget(snr_db=30)

    def make_problem(h):
        return mb.MultiCellProblem(h[:, :, None], [0, 1], cells=[0, 1], link=link)

    with pytest.raises(mb.InfeasibleError):
        mb.solve(make_problem(direct + reflected @ incident))
    design = mb.optimize_ris(make_problem, direct, reflected, incident, effort="low")
    received = abs(design.channels.conj() @ design.result.beamformers[0].T) ** 2
    assert (np.diag(received) / (1 + np.diag(received[:, ::-1]))).min() >= 1000 * (1 - 1e-8)


def test_an_impossible_problem_fails_without_a_claim_about_other_phases():
    with pytest.raises(mb.NoSolutionFoundError, match=r"No phases .* slot_power_limit") as caught:
        mb.optimize_ris(partial(grouped, slot_power_limit=1e-3), *LINKS, effort="low")
    assert caught.value.lower_bound == 0


def test_the_surface_turns_away_from_a_protected_receiver():
    def make_problem(h):
        return grouped(h[:1], protected_channels=h[1:], interference_limit=1e-6)

    # One antenna cannot steer a null, so the surface must cancel the direct path.
    design = mb.optimize_ris(make_problem, *links(2, 2, 1, 16), effort="low")
    received = abs(design.channels[:, 0]) ** 2 * design.result.power
    assert received[0] >= 10 * (1 - 1e-8) and received[1] <= 1e-6 * (1 + 1e-8)


@pytest.mark.parametrize(
    "make_problem",
    [
        partial(grouped, n_slots=2),
        partial(grouped, n_groups=1, n_slots=2),
        partial(grouped, n_groups=2, max_active_antennas=3),
        partial(mb.AdmissionProblem, n_served=4),
    ],
    ids=["grouping", "multicast", "selection", "admission"],
)
def test_no_new_solve_finds_a_better_choice_and_the_phases_beat_chance(make_problem):
    given = links(4, 6, 4, 24)
    design = mb.optimize_ris(make_problem, *given, effort="low")
    assert design.result.power <= 1.01 * mb.solve(make_problem(design.channels), seed=0).power
    chance = mb.solve(make_problem(channels_of(given, np.ones(24))), seed=0).power
    assert design.result.power < 0.6 * chance


def test_one_set_of_phases_serves_all_sub_bands():
    given = rayleigh(0, 2, 1, 1), rayleigh(1, 2, 1, 3), rayleigh(2, 2, 3, 1)
    design = mb.optimize_ris(partial(mb.SubbandProblem, priorities=2), *given, bits=2, effort="low")
    every = channels_of(given, every_setting(3, 2)[:, None])
    assert design.result.power == pytest.approx((abs(every) ** -2).sum(axis=(1, 2, 3)).min())


CASCADED = LINKS[1][:, :, None] * LINKS[2]


@pytest.mark.parametrize(
    ("given", "named"),
    [
        ((CASCADED,), {}),
        ((CASCADED, None), {}),
        ((None, CASCADED), {}),
        ((), {"cascaded": CASCADED}),
    ],
)
def test_the_cascade_of_two_links_gives_their_design(given, named, plain):
    design = mb.optimize_ris(grouped, LINKS[0], *given, **named)
    assert design.result.power == pytest.approx(plain.result.power, rel=1e-6)
    assert design.reflected is None and design.cascaded.shape == (3, 12, 4)


def test_cascaded_channels_need_not_be_a_product_and_may_have_sub_bands():
    cascaded = rayleigh(3, 2, 2, 5, 3)
    make_problem = partial(mb.SubbandProblem, groups=[0, 1], priorities=2, link=LINK)
    design = mb.optimize_ris(make_problem, cascaded=cascaded, bits=1)
    every = np.einsum("sl,qmln->sqmn", every_setting(5, 1), cascaded)
    assert design.result.power == pytest.approx(unicast_powers(every).sum(axis=1).min(), rel=1e-6)
    np.testing.assert_allclose(design.channels, np.einsum("l,qmln->qmn", design.phases, cascaded))


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        ({"reflected": LINKS[1].T}, ValueError, r"reflected has shape \(12, 3\) and incident"),
        ({"incident": LINKS[2][:, 0]}, ValueError, r"incident has shape \(12,\)"),
        ({"direct": LINKS[0].T}, ValueError, r"direct has shape \(4, 3\).*\(3, 4\)"),
        ({"direct": LINKS[0][:1]}, ValueError, r"direct has shape \(1, 4\)"),
        ({"incident": np.nan * LINKS[2]}, ValueError, "incident holds NaN"),
        ({"make_problem": grouped(LINKS[0])}, TypeError, "make_problem must be a function"),
        ({"make_problem": lambda h: h}, TypeError, "make_problem returned ndarray"),
        ({"make_problem": partial(grouped, phase_bits=2)}, ValueError, "phase_bits"),
        ({"incident": None}, ValueError, r"reflected has shape \(3, 12\).*all three axes"),
        ({"cascaded": CASCADED}, ValueError, "either reflected and incident, or else cascaded"),
        ({"reflected": None, "incident": None}, ValueError, "none of them was given"),
        (
            {"reflected": CASCADED.swapaxes(1, 2), "incident": None},
            ValueError,
            r"read as \(users, elements, antennas\).*order of the axes",
        ),
        ({"bits": 0}, ValueError, "bits must be at least 1"),
        ({"bits": 64}, ValueError, "bits, not levels"),
        ({"effort": "most"}, ValueError, "effort must be"),
        ({"time_limit": -1}, ValueError, "time_limit must be positive"),
        ({"bit": 2}, TypeError, "Did you mean 'bits'"),
    ],
)
def test_bad_input_is_named(arguments, error, message):
    good = dict(zip(("direct", "reflected", "incident"), LINKS), make_problem=grouped)
    with pytest.raises(error, match=message):
        mb.optimize_ris(**good | arguments)


def test_the_summary_says_what_the_bound_covers(plain):
    for text in (str(plain), plain._repr_html_()):
        assert "12 elements, continuous phases" in text
        assert "holds for the chosen phases only" in text
        assert mb.Status.OPTIMAL.message not in text
