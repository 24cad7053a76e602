"""What each objective tells the search for phases."""

from mbqcqp.design._goals.goal import Goal
from mbqcqp.design._goals.margin import MarginGoal
from mbqcqp.design._goals.power import PowerGoal
from mbqcqp.design._goals.rates import PowerForRatesGoal, RatesGoal
from mbqcqp.formulation import Formulation
from mbqcqp.objectives import Objective
from mbqcqp.rates._least_power import suited_to

GOALS: tuple[type[Goal], ...] = (PowerGoal, MarginGoal, RatesGoal, PowerForRatesGoal)


def goal_for(objective: Objective, formulation: Formulation) -> Goal:
    checked = suited_to(formulation, objective)
    for kind in GOALS:
        if isinstance(checked, kind.serves):
            (goal := kind(checked)).check(formulation)
            return goal
    raise TypeError(
        f"No design knows the objective {type(objective).__name__}, so only evaluate takes it. "
        "Subclass RateUtility, which brings a search and a bound."
    )
