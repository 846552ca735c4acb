"""How much drawing a simulation takes, so that one that would not end is refused before it starts."""

from oprisk import _limits
from oprisk.errors import InputError
from oprisk.model import EventResponse, Model, responses


def _events_a_step(model: Model) -> float:
    """While no coupling pushes."""
    quiet = zip(responses(model), model.theta.tolist(), strict=True) if any(model.events) else ()
    rates = [float(response.rate(theta)) for response, theta in quiet if isinstance(response, EventResponse)]
    return sum(rates) + sum(scenario._rate for scenario in model.scenarios) / (model._year or 1)


def check_work(model: Model, steps: int, trajectories: int) -> None:
    events, span = _events_a_step(model), min(steps, model._year or 365)
    if events * span > _limits.EVENTS:
        raise InputError(
            f"The model expects {events * span:.2g} events in {span:,} steps, and the limit is {_limits.EVENTS:,} "
            "a year. Check its rates and any multiplier of them, or take a higher threshold."
        )
    _limits.check_work(trajectories, steps, len(model.names), events)
