"""When a user counts as served, as a formula on the channels that were given."""

import numpy as np

from mbqcqp.formulation import Formulation
from mbqcqp.formulation._streams import MULTI_STREAM
from mbqcqp.link import snr_targets
from mbqcqp.problems._outline import has_common_stream
from mbqcqp.result._readings import is_wideband, own_demands


def rate_formula(formulation: Formulation) -> str:
    if formulation.decoding == MULTI_STREAM:
        link = formulation.link
        matrix = "H_k" if link is not None and link.convention == "Hw" else "conj(H_k)"
        return (
            f"log2 det(I + C_k^-1 A A^H) with A = {matrix} W_k, for user k with noise and "
            "interference C_k"
        )
    ratio, _, notes = _condition(formulation).partition(" >= ")
    notes = notes.partition(", ")[2].removesuffix(", and likewise for the common stream")
    shared = ", plus a share of the common stream's rate" * (formulation.decoding is not None)
    return f"log2(1 + {ratio}){', ' * bool(notes)}{notes}{shared}"


def demand_formula(formulation: Formulation) -> str:
    if formulation.decoding is None:
        return _condition(formulation)
    return f"log2(1 + target) <= {rate_formula(formulation)}"


def _condition(formulation: Formulation) -> str:
    link, has_rank = formulation.link, formulation.demands.shape[3] > 1
    is_hw = link is not None and link.convention == "Hw"
    wideband = is_wideband(formulation)
    user, notes = "ik" if wideband else "i", []
    if has_rank and is_hw:
        received = f"||H_{user} {{w}}||^2"
        notes.append(f"for y_{user} = H_{user} w (with a covariance, its mean)")
    elif has_rank:
        received = f"sum_r |h_{user}r^H {{w}}|^2"
        notes.append("over the user's channels r (with a covariance R, that is w^H R w)")
    elif is_hw:
        received = "|(H_k {w})_i|^2" if wideband else "|(H {w})_i|^2"
    else:
        received = f"|h_{user}^H {{w}}|^2"
    if wideband:
        notes.insert(0, "on every subcarrier k")
    if formulation.n_streams == 1:
        signal = received.format(w="w")
        condition = f"{signal} >= 1" if link is None else f"{signal} / noise_i >= snr_i"
    else:
        condition = _under_interference(formulation, received)
        notes.insert(0, "for user i of group g")
    if has_common_stream(formulation):
        notes.append("and likewise for the common stream")
    elif formulation.demand_streams is not None:
        notes.append("and likewise for each other stream that the user decodes")
    if formulation.error_radii is not None:
        notes.append("for every channel within the error radius")
    return ", ".join([condition, *notes])


def _under_interference(formulation: Formulation, received: str) -> str:
    signal, leaks = received.format(w="w_g"), f"sum_(j != g) {received.format(w='w_j')}"
    link, layout, own = formulation.link, formulation.stream_layout, own_demands(formulation)
    targets = snr_targets(link, formulation.n_users)[formulation.decisions.owners, None]
    shares = np.where(layout.own, 1, layout.leaks / targets)[own]
    is_plain, is_cancelled = np.isclose(shares, 1, rtol=1e-9, atol=0), shares == 0
    if not (is_plain | is_cancelled).all():
        leaks = f"weight_i {leaks}"  # as with_streams(interference=) sets it
    elif is_cancelled.any():
        leaks = leaks.replace("j != g", "j != g, not cancelled")
    if link is None:
        return f"{signal} / (1 + {leaks}) >= 1"
    return f"{signal} / (noise_i + {leaks}) >= sinr_i"
