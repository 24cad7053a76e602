"""The tree on boxes of the dual uplink's powers, apart from any problem or objective."""

import attrs
import numpy as np
import pytest
from scipy import optimize

from mbqcqp.certificate._trees.box_bound import Boxes, box_bounds
from mbqcqp.certificate._trees.box_replay import BoxModel
from mbqcqp.certificate._trees.replay import replay
from mbqcqp.certificate._trees.trees import tree_from_arrays, tree_to_arrays
from mbqcqp.exact._rates.search import BoxSearch


def rates_of(channels, powers):
    """In nats, for powers (..., M). The QR factors of each user's interference square nothing."""
    n_users, n_antennas = channels.shape
    others = np.sqrt(powers[..., None, :] * (1 - np.eye(n_users)))[..., None] * channels
    noise = np.broadcast_to(np.eye(n_antennas), (*others.shape[:-2], n_antennas, n_antennas))
    factors = np.linalg.qr(np.concatenate([others, noise], axis=-2), mode="r")
    own = np.broadcast_to(channels[..., None], (*factors.shape[:-1], 1))
    whitened = np.linalg.solve(factors.swapaxes(-1, -2), own)
    return np.log1p(powers * (abs(whitened) ** 2).sum(axis=(-2, -1)))


def utility(model, powers):
    rates = rates_of(model.channels, powers) / np.log(2)
    terms = np.log(rates + 1e-300) if model.is_logarithmic else rates
    return terms @ model.weights / (1 + model.drain * powers.sum(axis=-1))


def awkward_model(seed):
    """Dependent users, unequal weights, path losses 60 dB apart, and SNRs of up to 90 dB."""
    rng = np.random.default_rng(seed)
    n_users, n_antennas = rng.integers(2, 6), rng.integers(1, 5)
    channels = rng.standard_normal((n_users, n_antennas, 2)) @ [1, 1j * (seed % 4 > 0)]
    if seed % 3 == 0:
        channels[-1] = channels[0] + rng.choice([0, 1e-4, 0.1]) * channels[-1]
    losses = rng.permutation(np.linspace(0, 60 * (seed % 2), n_users))
    channels *= 10 ** ((losses + rng.uniform(-20, 30)) / 20)[:, None]
    return BoxModel(channels, rng.uniform(0.1, 1, n_users))


def best_of_local_searches(model, n_starts=4):
    """Quasi-Newton steps on the powers' logarithms, from the best of many random points."""
    rng, n_users = np.random.default_rng(0), len(model.weights)

    def values(logs):  # The last entry is the power that is left unused.
        shares = np.exp(logs - logs.max(axis=-1, keepdims=True))
        return utility(model, shares[..., :-1] / shares.sum(axis=-1, keepdims=True))

    def loss(logs):
        nearby = -values(logs + 1e-6 * np.eye(n_users + 2, n_users + 1, -1))
        return nearby[0], (nearby[1:] - nearby[0]) / 1e-6

    starts = rng.standard_normal((200, n_users + 1)) - 20 * (rng.random((200, n_users + 1)) < 0.3)
    options = {"jac": True, "method": "L-BFGS-B", "options": {"maxfun": 25}}
    chosen = starts[np.argsort(-values(starts))[: 5 * n_starts : 5]]
    return max(-optimize.minimize(loss, start, **options).fun for start in chosen)


def searched(model, gap):
    """From a useless start. The gap is a share of what the best single user is worth."""
    if model.is_logarithmic:
        search = BoxSearch(model, -1e3, model.weights.sum() * np.log1p(gap))
    else:
        alone = utility(model, np.eye(len(model.weights))).max()
        search = BoxSearch(model, 0.0, gap * alone)
    search.start()
    while not search.is_finished:
        search.step(np.inf)
    return search


@pytest.mark.parametrize("seed", range(30))
def test_any_multipliers_bound_every_point_of_a_box(seed):
    model, rng = awkward_model(seed), np.random.default_rng(seed)
    shape = 40, len(model.weights)
    lows = rng.random(shape) ** 6 * (rng.random(shape) < 0.7) / shape[1]
    widths = 10 ** rng.uniform(-7, 0, (40, 1)) * rng.random(shape) / shape[1]
    points, prices = lows + rng.random(shape) * widths, 10 ** rng.uniform(-2, 1, 40)
    shifts = rng.uniform(-1, 1, shape) * rng.integers(0, 2, (40, 1))
    weights = np.tile(model.weights, (40, 1))
    kept = lows[:, None] + np.sort(rng.uniform(-0.5, 1.5, (40, 2, shape[1])), 1) * widths[:, None]
    boxes = Boxes(lows, lows + widths, weights, points, shifts, prices)
    whole, outside = box_bounds(model.channels, boxes, kept)

    powers = lows + widths * rng.uniform(-1, 2, (20, *shape)).clip(0, 1)
    values = rates_of(model.channels, powers) @ model.weights - prices * powers.sum(axis=2)
    values[powers.sum(axis=2) > 1] = -np.inf
    is_outside = ((powers < kept[:, 0]) | (powers > kept[:, 1])).any(axis=2)
    assert (values <= whole).all()
    assert (values <= outside)[is_outside].all()
    assert (whole - values.max(axis=0)).min() < 1e-3


@pytest.mark.parametrize("seed", range(30))
def test_the_bound_is_above_every_local_search_and_near_the_best(seed):
    model = awkward_model(seed)
    if seed % 5 == 4:
        model = model._replace(drain=5.0)
    search = searched(model, 1e-3)
    bound = replay(model, search.tree())
    assert search.powers.sum() <= 1 + 1e-12
    assert best_of_local_searches(model) <= bound <= 1.001 * utility(model, search.powers)
    assert bound == pytest.approx(search.upper_bound, rel=1e-12)


@pytest.mark.parametrize("seed", range(4))
def test_a_logarithmic_utility_closes_in_the_geometric_mean(seed, draw):
    model = BoxModel(2 * draw(seed, (3, 2), "complex"), np.array([1.0, 2, 0.5]), True)
    search = searched(model, 0.01)
    bound, found = replay(model, search.tree()), utility(model, search.powers)
    assert best_of_local_searches(model) <= bound <= found + 3.5 * np.log(1.01)


def test_orthogonal_users_get_water_filling():
    model = BoxModel(np.diag(np.sqrt([8.0, 4, 0.5])), np.ones(3))
    level = (1 + 1 / 8 + 1 / 4) / 2
    optimum = np.log2(8 * level * 4 * level)
    assert optimum <= replay(model, searched(model, 1e-7).tree()) <= optimum * (1 + 1e-7)


@pytest.fixture(scope="module")
def proved(draw):
    model = BoxModel(3 * draw(1, (6, 4), "complex"), np.linspace(1, 2, 6))
    search = searched(model, 1e-3)
    return model, search.tree(), search.upper_bound, search.powers


def branches_above(tree, powers):
    """The branches whose kept boxes hold these powers."""
    lows, highs = tree.branch_boxes.swapaxes(0, 1)
    return np.flatnonzero(((lows <= powers) & (powers <= highs)).all(axis=1))


def test_a_tree_with_a_box_left_out_proves_less(proved):
    model, tree, bound, _ = proved
    shorter = {
        name: array[: -1 if name.startswith("branch") else -2]
        for name, array in attrs.asdict(tree, recurse=False).items()
    }
    assert replay(model, attrs.evolve(tree, **shorter)) > bound
    assert replay(model, attrs.evolve(tree, node_prices=tree.node_prices[:-1])) is None


def test_a_tree_with_a_box_moved_off_the_optimum_proves_less(proved):
    model, tree, bound, powers = proved
    branches, user = branches_above(tree, powers), powers.argmax()
    assert len(branches) > 3
    for branch in branches:
        boxes = tree.branch_boxes.copy()
        boxes[branch, :, user] += 1.2 * powers[user] - boxes[branch, 0, user]
        assert replay(model, attrs.evolve(tree, branch_boxes=boxes)) > bound


@pytest.mark.parametrize("seed", range(20))
def test_no_change_to_a_tree_proves_less_than_the_optimum(proved, seed):
    (model, tree, _, powers), rng = proved, np.random.default_rng(seed)
    for name, array in attrs.asdict(tree, recurse=False).items():
        wild = rng.choice([0, -1, 1, 3, np.nan if array.dtype.kind == "f" else 2**20, 1e-9])
        changed = np.where(rng.random(array.shape) < 0.5 ** (seed % 5), wild, array)
        bound = replay(model, attrs.evolve(tree, **{name: changed.astype(array.dtype)}))
        assert bound is None or bound >= utility(model, powers)


def test_a_tree_is_about_its_own_channels_and_survives_as_arrays(proved):
    model, tree, bound, _ = proved
    assert replay(model, tree_from_arrays(tree_to_arrays(tree))) == pytest.approx(bound, rel=1e-12)
    assert replay(model._replace(channels=1.1 * model.channels), tree) > bound
    assert replay(BoxModel(model.channels[:5], model.weights[:5]), tree) is None
