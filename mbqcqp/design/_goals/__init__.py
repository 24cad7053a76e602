"""What each objective tells the search for phases."""

from mbqcqp.design._goals.goal import Goal
from mbqcqp.design._goals.margin import MarginGoal
from mbqcqp.design._goals.power import PowerGoal
from mbqcqp.objectives.objective import as_objective

GOALS: tuple[type[Goal], ...] = (PowerGoal, MarginGoal)


def goal_for(objective: object) -> Goal:
    checked = as_objective(objective)
    for goal in GOALS:
        if isinstance(checked, goal.serves):
            return goal(checked)
    raise TypeError(
        f"No design knows the objective {type(objective).__name__}, so only evaluate takes it. "
        "Subclass RateUtility, which brings a search and a bound."
    )
