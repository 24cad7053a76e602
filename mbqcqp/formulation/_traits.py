"""What kind of problem a formulation is, in words and as tests."""

from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from mbqcqp.formulation.formulation import Formulation


def count(number: int, noun: str, shown: bool = True) -> list[str]:
    """Such as ["2 slots"], or nothing for a count of zero."""
    plural = "es" if noun.endswith("ch") else "s"
    return [f"{number} {noun}{plural * (number != 1)}"] if number and shown else []


def beam_traits(formulation: "Formulation") -> list[str]:
    bits = formulation.phase_bits
    return [
        "complex" if formulation.is_complex else "real",
        *[f"{bits}-bit phases" if bits else "phase-only"] * formulation.phase_only,
        *["channel errors"] * (formulation.error_radii is not None),
    ]


def describe(formulation: "Formulation") -> str:
    """The sizes in the terms of the formulation's own attributes."""
    n_caps = int(formulation.caps.upper().sum())
    return ", ".join(
        [
            *count(formulation.n_users, "user"),
            *count(formulation.demands.shape[1], "demand", formulation.owners is not None),
            *count(formulation.n_streams, "stream", formulation.streams is not None),
            *count(len(formulation.decisions), "bundle", formulation.bundles is not None),
            *count(formulation.n_antennas, "antenna"),
            *count(formulation.n_slots, "slot"),
            *beam_traits(formulation),
            *count(n_caps, "cap"),
            *count(len(formulation.caps) - n_caps, "signed constraint"),
            *count(len(formulation.rules), "rule"),
            *["a given schedule"] * (formulation.assignment is not None),
            *count(len(formulation.switches or ()), "switch"),
        ]
    )


def is_basic(formulation: "Formulation") -> bool:
    """Whether there is one free beam a slot and one known demand a user, under caps and rules."""
    return (
        formulation.streams is None
        and formulation.bundles is None
        and formulation.owners is None
        and formulation.stream_antennas is None
        and formulation.error_radii is None
        and formulation.switches is None
        and not (formulation.phase_only or formulation.caps.is_signed)
    )


def is_paper_problem(formulation: "Formulation") -> bool:
    """Whether the data is that of P2, to which the worst-case theorems apply."""
    demands, costs = formulation.demands, formulation.costs
    return bool(
        is_basic(formulation)
        and not (len(formulation.caps) or len(formulation.rules))
        and len(demands) == demands.shape[3] == costs.ndim == 1
        and not formulation.decisions.n_optional
        and formulation.assignment is None
        and len(set(costs.tolist())) == 1
    )


def n_phases(formulation: "Formulation") -> int | None:
    """The size of the grid of phases, if there is one. Real beams have two signs."""
    if formulation.phase_only and not formulation.is_complex:
        return 2
    return None if formulation.phase_bits is None else 2**formulation.phase_bits
