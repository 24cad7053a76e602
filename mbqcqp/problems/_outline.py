"""A problem in one line, in the field's words: groups, cells and antenna limits.

The words are read off the data, so a saved result has the same ones after it is loaded.
"""

from collections import Counter

import numpy as np
from scipy import sparse

from mbqcqp._support.validation import Array
from mbqcqp.formulation import Formulation
from mbqcqp.formulation._streams import MULTI_STREAM, RATE_SPLITTING
from mbqcqp.formulation._traits import beam_traits, count


def outline(formulation: Formulation) -> str:
    cells, constraints = n_cells(formulation), Counter(constraint_kinds(formulation).tolist())
    [antennas] = count(formulation.n_antennas // cells, "antenna")
    return ", ".join(
        [
            *_receivers(formulation),
            *_groups(formulation),
            f"{cells} cells of {antennas}" if cells > 1 else antennas,
            *count(formulation.n_slots, "slot"),
            *beam_traits(formulation),
            *(words for kind, number in constraints.items() for words in count(number, kind)),
            *_rules(formulation),
            *["a given schedule"] * (formulation.assignment is not None),
            *_switches(formulation),
        ]
    )


def n_cells(formulation: Formulation) -> int:
    """B, if the channels were given as (M, ..., B, N) and a beam runs over all B N antennas."""
    shape = () if formulation.source is None else formulation.source.shape
    return shape[-2] if len(shape) >= 3 and shape[-2] * shape[-1] == formulation.n_antennas else 1


def has_common_stream(formulation: Formulation) -> bool:
    """Whether there is one stream beyond the groups' own, and every user decodes it."""
    if formulation.decoding is not None:
        return formulation.decoding == RATE_SPLITTING
    if formulation.streams is None or formulation.streams.max() != formulation.n_streams - 2:
        return False
    decodes_last = formulation.stream_layout.of_demands == formulation.n_streams - 1
    return len(np.unique(formulation.decisions.owners[decodes_last])) == formulation.n_users


def user_groups(formulation: Formulation) -> Array | None:
    """Each user's group, if there are groups. Users with several streams of their own have none."""
    return None if formulation.decoding == MULTI_STREAM else formulation.streams


def has_whole_groups(formulation: Formulation) -> bool:
    streams, bundles = formulation.streams, formulation.bundles
    if streams is None or bundles is None:
        return False
    return np.array_equal(np.unique(streams, return_inverse=True)[1], bundles)


def constraint_kinds(formulation: Formulation) -> Array:
    """What each of the formulation's caps is, such as an "antenna limit" or a "floor"."""
    caps, n_antennas = formulation.caps, formulation.n_antennas
    if not len(caps):
        return np.zeros(0, dtype=str)
    terms, n_vectors = caps.weights.tocoo(), len(caps.vectors)
    is_antenna = (np.count_nonzero(caps.vectors, axis=1) == 1) & (caps.vectors == 1).any(axis=1)

    def tally(counted: Array | None) -> Array:
        return np.bincount(terms.row, counted, minlength=len(caps))

    n_terms, in_slot = tally(None), caps.upper() & _in_one_part(terms, terms.col // n_vectors)
    is_floor = (caps.limits < 0) & (tally(terms.data > 0) == 0)
    if caps.stream_weights is not None:
        in_slot &= (caps.stream_weights == 1).all(axis=1)
    on_antennas = in_slot & (tally(is_antenna[terms.col % n_vectors]) == n_terms)
    cells = n_cells(formulation)
    kinds = {
        "cell power limit": on_antennas & (n_terms * cells == n_antennas) & (cells > 1),
        "antenna limit": on_antennas & (n_terms == 1),
        "slot power limit": on_antennas & (n_terms == n_antennas),
        # For real beams, a complex channel is two real ones.
        "interference limit": in_slot & ~on_antennas & (n_terms <= 2 - formulation.is_complex),
        "power limit": caps.upper(),
        "floor": is_floor,
    }
    return np.select(list(kinds.values()), list(kinds), "signed constraint")


def _in_one_part(terms: sparse.coo_array, parts: Array) -> Array:
    """For each row, whether all its terms belong to the same part, such as a slot."""
    any_part = np.zeros(terms.shape[0], parts.dtype)
    any_part[terms.row] = parts
    return np.bincount(terms.row, parts != any_part[terms.row], minlength=len(any_part)) == 0


def _receivers(formulation: Formulation) -> list[str]:
    users, shares = count(formulation.n_users, "user"), np.bincount(formulation.decisions.owners)
    if formulation.owners is None or (has_common_stream(formulation) and (shares == 2).all()):
        return users
    if formulation.demand_streams is None and (shares == shares[0]).all():
        return users + count(int(shares[0]), "subcarrier")
    return users + count(len(formulation.owners), "demand")


def _groups(formulation: Formulation) -> list[str]:
    is_whole = has_whole_groups(formulation)
    words = count(len(formulation.decisions), "bundle", formulation.bundles is not None)
    if formulation.streams is None:
        return words
    if formulation.decoding == MULTI_STREAM:
        [antennas] = count(formulation.demands.shape[3], "receive antenna")
        [streams] = count(formulation.n_streams // formulation.n_users, "stream")
        return [f"{antennas} and {streams} each", *words]
    n_groups = int(formulation.streams.max()) + 1
    others = count(formulation.n_streams - n_groups, "other stream")
    return [
        *count(n_groups, "whole group" if is_whole else "group"),
        *(
            [formulation.decoding or "a common stream"]
            if has_common_stream(formulation)
            else others
        ),
        *([] if is_whole else words),
    ]


def _rules(formulation: Formulation) -> list[str]:
    rules, n_users, n_slots = formulation.rules, formulation.n_users, formulation.n_slots
    if not len(rules):
        return []
    terms = rules.matrix.tocoo()
    n_terms, n_added, n_taken = (
        np.bincount(terms.row, counted, minlength=len(rules))
        for counted in (None, terms.data == 1, terms.data == -1)
    )
    by_user, by_slot = (_in_one_part(terms, parts) for parts in np.divmod(terms.col, n_slots))
    are_upper = n_taken == n_terms
    admits = (n_added == n_users * n_slots) & ~formulation.priorities.any()
    # Admission adds these, so that no user counts twice.
    once = admits.any() & are_upper & by_user & (n_terms == n_slots) & (rules.bounds == -1)
    crowds = are_upper & by_slot & (n_terms == n_users) & ~once
    frames = are_upper & by_slot & ~(once | crowds) & _count_one_group(formulation, terms, n_terms)
    return [
        *(f"any {bound:g} served" for bound in rules.bounds[admits]),
        *_at_most(rules.bounds[crowds], "a slot"),
        *_at_most(rules.bounds[frames], "of a group a slot"),
        *count(int(np.count_nonzero(~(admits | once | crowds | frames))), "rule"),
    ]


def _count_one_group(formulation: Formulation, terms: sparse.coo_array, n_terms: Array) -> Array:
    """For each rule, whether it has one term for each user of a group of several, and no others."""
    if formulation.streams is None:
        return np.zeros(len(n_terms), dtype=bool)
    groups = formulation.streams[terms.col // formulation.n_slots]
    sizes = np.zeros(len(n_terms))
    sizes[terms.row] = np.bincount(formulation.streams)[groups]
    return _in_one_part(terms, groups) & (n_terms == sizes) & (sizes > 1)


def _at_most(bounds: Array, where: str) -> list[str]:
    most = "/".join(dict.fromkeys(f"{0 - bound:g}" for bound in bounds))
    return [f"at most {most} user{'s' * (most != '1')} {where}"] * bool(most)


def _switches(formulation: Formulation) -> list[str]:
    switches = formulation.switches
    if switches is None:
        return []
    is_antenna = (switches.antennas.sum(axis=1) == 1) & switches.streams.all(axis=1)
    words = []
    for weights, limit in zip(switches.weights, switches.limits):
        if not weights[~is_antenna].any() and (weights @ switches.antennas == 1).all():
            words.append(f"at most {limit:g} active antenna{'s' * bool(limit != 1)}")
    words += count(len(switches.limits) - len(words), "switch limit")
    return words + ["fixed costs"] * bool(switches.costs.any()) or count(len(switches), "switch")
