"""What a controller adds to PA-IC-MLMP. Once trained, it removes the error floor.

It sets λ, ρ_res and the gain on the variance for each frame, and four more values that reshape the fused message. With
the paper's correction s = μ_x^pri − μ_x, computed for the variance ``prior``·ν_x:

    m ← step·s + momentum·m,    μ_x^pri ← μ_x + m,    ν_x^pri ← variance·ν_x^pri + spread·mean|s|²

``equaliser`` adds three. A share ``equalised`` of s passes a one-tap equaliser, whose ridge ``ridge`` scales, and
``burst`` adds to the variance as ``spread`` does, but with the mean over a symbol's neighbours. Out of training, such a
receiver also ends a frame that is certain and explains its samples down to the noise.
"""

import torch
from torch import Tensor

from ftnwaft.numerics.tensors import mean_power, power
from ftnwaft.receivers.model.messages import MIN_VARIANCE, Gaussian, damp, neighbourhood
from ftnwaft.receivers.model.observation import Observation
from ftnwaft.receivers.model.symbol_messages import equaliser_ridge, match_symbols
from ftnwaft.receivers.unfolding.controller import controller_evidence
from ftnwaft.receivers.unfolding.mlmp_state import State, Tables
from ftnwaft.receivers.unfolding.schedule import Schedule


def with_equaliser(
    observation: Observation,
    tables: Tables,
    error: Tensor,
    noise: Tensor,
    variance: Tensor,
    step: Gaussian,
    values: dict[str, Tensor],
) -> Gaussian:
    """The paper's ``step``, mixed with one that has passed the equaliser."""
    ridge = equaliser_ridge(observation, error, noise, variance, values["ridge"])
    equalised = match_symbols(observation, error, noise, variance * values["prior"], ridge)
    share = values["equalised"]
    if tables.own_gains is not None:
        share = share + (1 - share) * tables.own_gains
    return damp(equalised, step, share)


def steered_move(
    schedule: Schedule, observation: Observation, link: Tensor | None, error: Tensor, step: Gaussian, state: State
) -> tuple[Gaussian, dict[str, Tensor]]:
    """m and ν_x^pri, with the values that the controller chooses once it has seen the step."""
    even_step = step
    last_move = state.move
    shape = None
    if observation.footprint.is_local and link is not None:
        # Symbols in a null take huge steps, which would drown the others in any mean.
        shape = (step.variance * step.variance.reciprocal().mean(-1, keepdim=True)).detach()
        scale = shape.rsqrt()
        even_step = Gaussian(step.mean * scale, step.variance / shape)
        last_move = last_move * scale
    seen = controller_evidence(observation, error, even_step, last_move, state.message, state.posterior)
    values = schedule.steer(seen if link is None else torch.cat([seen, link], 1))
    move = values["step"] * step.mean + values["momentum"] * state.move
    variance = values["variance"] * step.variance + values["spread"] * mean_power(even_step.mean) + MIN_VARIANCE
    if "burst" in values:
        nearby = neighbourhood(power(even_step.mean))
        variance = variance + values["burst"] * (nearby if shape is None else nearby * shape)
    return Gaussian(move, variance), values
