"""Only true proofs verify."""

import io

import attrs
import numpy as np
import pytest

import mbqcqp as mb
from mbqcqp.certificate._trees.branching import NO_USER
from mbqcqp.certificate._trees.phase_model import build_model
from mbqcqp.certificate._trees.phase_replay import replay_phases as replay
from mbqcqp.certificate._trees.trees import Tree, tree_from_arrays, tree_to_arrays
from mbqcqp.exact import ExactSolver
from mbqcqp.exact._phases import linear as _linear
from mbqcqp.exact._phases import relaxing as _relaxing

ARRAYS = list(attrs.fields_dict(Tree))


@pytest.fixture(scope="module", params=["small005", "small048"], ids=["real", "complex"])
def solved(request, reference):
    result = ExactSolver(gap=1e-3).solve(reference[request.param][0], seed=0)
    assert result.verify()
    assert len(result.certificate.tree.node_users) > 10
    return result


def verifies_with(result, **arrays):
    tree = attrs.evolve(result.certificate.tree, **arrays)
    return attrs.evolve(result.certificate, tree=tree).verify(result.formulation)


def changed(array, place, value):
    array = array.copy()
    array[place] = value
    return array


def test_replay_runs_no_optimiser(solved, monkeypatch):
    monkeypatch.delattr(_linear, "_kernels")
    monkeypatch.delattr(_relaxing, "_kernels")
    assert solved.verify()


@pytest.mark.parametrize("name", ["lower_bound", "relaxation_bound", "multipliers"])
def test_raised_claims_fail(solved, name):
    raised = {name: getattr(solved.certificate, name) * (1 + 1e-9)}
    assert not attrs.evolve(solved.certificate, **raised).verify(solved.formulation)


def test_any_raised_lemma_fails(solved):
    bounds = solved.certificate.tree.lemma_bounds
    for lemma in np.flatnonzero(bounds):
        raised = changed(bounds, lemma, bounds[lemma] * (1 + 1e-4))
        assert not verifies_with(solved, lemma_bounds=raised)


@pytest.mark.parametrize("factor", [0, 3, -1, np.nan, 1e300])
def test_a_changed_multiplier_fails(solved, factor):
    tree = solved.certificate.tree
    multipliers = tree.lemma_multipliers
    # A lemma that was cut short has a weak bound, which other multipliers may prove as well.
    for lemma in np.flatnonzero((tree.lemma_bounds > 0) & (tree.lemma_bounds < solved.power)):
        weights = multipliers[lemma] * ([1, 0, 0, 1] if solved.formulation.is_complex else 1)
        place = (lemma, *np.unravel_index(weights.argmax(), weights.shape))
        wrong = changed(multipliers, place, factor * multipliers[place])
        assert not verifies_with(solved, lemma_multipliers=wrong)


def test_any_removed_leaf_fails_even_if_the_rest_is_renumbered(solved):
    tree = solved.certificate.tree
    is_leaf = tree.node_users == NO_USER
    for node in np.flatnonzero(is_leaf):
        row = tree.node_links[node]
        links = tree.node_links - (tree.node_links > np.where(is_leaf, row, node))
        assert not verifies_with(
            solved,
            node_users=np.delete(tree.node_users, node),
            node_slots=np.delete(tree.node_slots, node),
            node_links=np.delete(links, node),
            leaf_lemmas=np.delete(tree.leaf_lemmas, row, axis=0),
        )


def test_a_leaf_cannot_borrow_a_lemma_about_other_users(solved):
    tree = solved.certificate.tree
    strongest = np.full_like(tree.leaf_lemmas, tree.lemma_bounds.argmax())
    assert not verifies_with(solved, leaf_lemmas=strongest)


@pytest.mark.parametrize("name", ARRAYS)
def test_malformed_arrays_fail_quietly(solved, name):
    array = getattr(solved.certificate.tree, name)
    extremes = [np.inf, np.nan, -1] if array.dtype.kind == "f" else [2**31 - 1, -2]
    for wrong in [
        *(array[:0], array[:-1], array[None], array[..., None], array.ravel()[0], None),
        *(array.astype(dtype) for dtype in (str, complex, bool, object, np.float32)),
        np.concatenate([array, array]),
        *(np.full_like(array, value) for value in extremes),
    ]:
        assert not verifies_with(solved, **{name: wrong})


def test_links_that_loop_fail(solved):
    tree = solved.certificate.tree
    for node in np.flatnonzero(tree.node_users != NO_USER):
        for target in (0, node, len(tree.node_users)):
            assert not verifies_with(solved, node_links=changed(tree.node_links, node, target))


def test_no_random_edit_proves_too_much(solved):
    rng, model = np.random.default_rng(0), build_model(solved.formulation)
    outcomes = []
    for name in rng.choice(ARRAYS, 300):
        array = getattr(solved.certificate.tree, name)
        place = np.unravel_index(rng.integers(array.size), array.shape)
        edit = {name: changed(array, place, rng.choice(array.ravel()))}
        outcomes.append(replay(model, attrs.evolve(solved.certificate.tree, **edit)))
    assert None in outcomes
    assert max(bound for bound in outcomes if bound is not None) <= solved.power


def test_a_proof_does_not_carry_over_to_other_problems(solved):
    channels = solved.formulation.demands[0, ..., 0]
    for other in (
        mb.TwoSlotProblem(channels * (1 + 1e-6)),
        mb.TwoSlotProblem(channels[::-1]),
        mb.TwoSlotProblem(channels[1:]),
        mb.MultiSlotProblem(channels, n_slots=3),
        mb.AdmissionProblem(channels, n_served=9, n_slots=2),
        mb.Formulation(demands=channels, n_slots=2, priorities=0),
    ):
        formulation = other if isinstance(other, mb.Formulation) else other.formulate()
        assert replay(build_model(formulation), solved.certificate.tree) is None
        assert not solved.certificate.verify(other)
    assert not solved.certificate.verify(solved.formulation.with_cap(100.0))


def test_symmetry_is_used_only_where_the_data_has_it(solved):
    """Each change leaves the lemmas true, but tells the slots apart."""
    formulation = solved.formulation
    channels = formulation.demands[0, ..., 0]
    for other in (
        formulation.with_costs([1, 1 + 1e-12]),
        formulation.with_rule(slots=[0], at_most=99),
        mb.SubbandProblem([channels, -channels]).formulate(),
    ):
        assert replay(build_model(other), solved.certificate.tree) is None
    alike = formulation.with_rule(at_most=99, per_slot=True)
    assert replay(build_model(alike), solved.certificate.tree) == solved.certificate.lower_bound


def test_tree_survives_a_file(solved):
    file = io.BytesIO()
    np.savez(file, **tree_to_arrays(solved.certificate.tree))
    file.seek(0)
    with np.load(file, allow_pickle=False) as stored:
        arrays = dict(stored)
    assert attrs.evolve(solved.certificate, tree=tree_from_arrays(arrays)).verify(
        solved.formulation
    )
    with pytest.raises(ValueError, match="format"):
        tree_from_arrays({**arrays, "format": np.array(99)})
    del arrays["node_links"]
    with pytest.raises(ValueError, match="node_links"):
        tree_from_arrays(arrays)
