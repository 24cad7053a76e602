"""The one entry to the replay of any tree."""

from mbqcqp._support.threads import one_blas_thread
from mbqcqp.certificate._trees.box_replay import BoxModel, replay_boxes
from mbqcqp.certificate._trees.phase_model import build_model
from mbqcqp.certificate._trees.phase_replay import replay_phases
from mbqcqp.certificate._trees.set_cases import SetCases
from mbqcqp.certificate._trees.set_replay import replay_sets
from mbqcqp.certificate._trees.trees import AnyTree, BoxTree, Tree
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._samples import NO_SAMPLES, Samples, lie_in_balls, on_samples


def replay(
    subject: Formulation | BoxModel, tree: AnyTree, samples: Samples = NO_SAMPLES
) -> float | None:
    """The bound that a tree proves, or None if it is no proof for this subject.

    That is a lower bound on a formulation's power, or an upper bound on an uplink's utility.
    """
    with one_blas_thread():
        if isinstance(subject, BoxModel):
            return replay_boxes(subject, tree) if isinstance(tree, BoxTree) else None
        has_balls = subject.error_radii is not None
        if isinstance(tree, BoxTree) or (
            samples.demands.size and not (has_balls and lie_in_balls(subject, samples))
        ):
            return None
        try:
            if isinstance(tree, Tree):
                return replay_phases(build_model(subject), tree)
            has_own_samples = tree.lemma_sample_starts.size > 0
            problem = subject if has_own_samples else on_samples(subject, samples)
            return replay_sets(SetCases(problem), tree)
        except ValueError:  # No such tree can be about this problem.
            return None
