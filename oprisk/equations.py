"""The paper, one plain NumPy function for each formula.

Nothing here is fast or checks its input: these functions are the definition that the engine and
the estimators are tested against. Time runs down the rows and processes along the columns;
`J[i, j]` and `t_star[i, j]` describe the effect of process j on process i.
"""

import numpy as np
from numpy.typing import ArrayLike

from oprisk._checks import Floats, Ints
from oprisk._exports import export


def ramp(x: ArrayLike) -> Floats:
    """The ramp of eq. 1: x where it is positive, otherwise 0."""
    return np.maximum(x, 0.0)


def counts(past: ArrayLike, t_star: ArrayLike) -> Ints:
    """Eq. 2: C[i, j], the number of losses of process j in the last t_star[i, j] rows of `past`.

    The Heaviside function is 0 at 0. Steps before the first row had no loss.
    """
    window = np.asarray(t_star, dtype=np.int64)
    latest_first = np.asarray(past)[::-1][: window.max()] > 0
    within = np.vstack([np.zeros(len(window), np.int64), np.cumsum(latest_first, axis=0)])
    return within[np.minimum(window, len(latest_first)), np.arange(len(window))]


def motion(theta: ArrayLike, J: ArrayLike, C: ArrayLike, xi: ArrayLike) -> Floats:
    """Eq. 1: l_i(t) = Ramp(sum_j J_ij C_ij(t) + theta_i + xi_i(t)), for one step."""
    # A running sum adds from left to right, as the engine does; `sum` would pair the terms.
    push = np.cumsum(np.multiply(J, C), axis=1)[:, -1]
    return ramp(push + theta + xi)


def evolve(
    theta: ArrayLike, J: ArrayLike, t_star: ArrayLike, xi: ArrayLike, start: ArrayLike | None = None
) -> Floats:
    """Eqs. 1 and 2 step after step: the losses (steps, N) that the noise `xi` (steps, N) causes.

    `start` holds the losses of the steps before the first, oldest first; by default there were none.
    """
    noise = np.asarray(xi, dtype=np.float64)
    before = noise[:0] if start is None else np.asarray(start, dtype=np.float64)
    l = np.vstack([before, np.zeros_like(noise)])
    for t in range(len(before), len(l)):
        l[t] = motion(theta, J, counts(l[:t], t_star), noise[t - len(before)])
    return l[len(before) :]


def recorded_loss(l: ArrayLike, threshold: ArrayLike, cap: ArrayLike) -> Floats:
    """Not in the paper: a loss is booked as threshold + l, and at most as the cap."""
    return np.where(np.greater(l, 0), np.minimum(np.add(threshold, l), cap), 0.0)


def noise_density(xi: ArrayLike, lam: ArrayLike) -> Floats:
    """Eq. 3: the exponential density of the noise."""
    return np.where(np.less(xi, 0), 0.0, lam * np.exp(-np.multiply(lam, ramp(xi))))


def cumulative_loss(l: ArrayLike) -> Floats:
    """Eq. 4: z_i(t), the sum of the losses up to each step."""
    return np.cumsum(l, axis=0, dtype=np.float64)


def quiet_loss(theta: ArrayLike, xi: ArrayLike) -> Floats:
    """Eq. 5: the loss at a step where every C_ij is 0."""
    return ramp(np.add(theta, xi))


def quiet_no_loss_probability(theta: ArrayLike, lam: ArrayLike) -> Floats:
    """Eqs. 6 and 7: the probability of no loss at such a step, Pr[xi <= -theta]."""
    return -np.expm1(np.multiply(lam, np.minimum(theta, 0.0)))


def no_loss_frequency(steps_without_loss: ArrayLike, steps: ArrayLike) -> Floats:
    """Eqs. 8 and 13: the share of the steps of a class that had no loss."""
    return np.divide(steps_without_loss, steps)


def theta_from_quiet_steps(p_no_loss: ArrayLike, lam: ArrayLike) -> Floats:
    """Eq. 9: the threshold implied by how often an undisturbed process has no loss."""
    return np.divide(np.log1p(np.negative(p_no_loss)), lam)


def class_loss(theta: ArrayLike, J: ArrayLike, c: ArrayLike, xi: ArrayLike) -> Floats:
    """Eq. 10: the loss at a step where C_ij is c and the other counts are 0."""
    return quiet_loss(np.multiply(c, J) + theta, xi)


def class_no_loss_probability(theta: ArrayLike, J: ArrayLike, c: ArrayLike, lam: ArrayLike) -> Floats:
    """Eqs. 11 and 12: the probability of no loss at such a step, Pr[xi <= -theta - c J]."""
    return quiet_no_loss_probability(np.multiply(c, J) + theta, lam)


def J_from_class(p_no_loss: ArrayLike, c: ArrayLike, theta: ArrayLike, lam: ArrayLike) -> Floats:
    """Eq. 14: the coupling implied by how often the class with C_ij = c has no loss."""
    return np.divide(np.subtract(theta_from_quiet_steps(p_no_loss, lam), theta), c)


def change_of_unit(theta: ArrayLike, J: ArrayLike, lam: ArrayLike) -> tuple[Floats, Floats, Floats]:
    """Eq. 15: theta, J and lambda when the losses of process i are counted in units of |theta_i|.

    The paper divides by theta_i; a negative divisor would flip the ramp.
    """
    unit = np.abs(np.asarray(theta, dtype=np.float64))
    return np.divide(theta, unit), np.divide(J, unit[:, None]), np.multiply(lam, unit)


def lambda_from_probability(p: ArrayLike, theta: ArrayLike) -> Floats:
    """Eq. 16: lambda from the probability p of a loss in a process left alone."""
    return np.divide(np.log(p), theta)


def lambda_from_mean(mean: ArrayLike) -> Floats:
    """Section 3: lambda from the mean of the spontaneous losses."""
    return np.divide(1.0, mean)


def lambda_from_quantile(q: ArrayLike, alpha: ArrayLike) -> Floats:
    """Section 3: lambda from the quantile q of order alpha of the spontaneous losses."""
    return np.divide(-np.log1p(np.negative(alpha)), q)


def lambda_from_theta(p_no_loss: ArrayLike, theta: ArrayLike) -> Floats:
    """Section 3: eq. 9 solved for lambda, where theta is known."""
    return np.divide(np.log1p(np.negative(p_no_loss)), theta)


def parameter_count(n: int) -> int:
    """Section 3: N^2 couplings, N^2 windows, N thetas and N lambdas."""
    return 2 * (n**2 + n)


__all__ = [
    "J_from_class",
    "change_of_unit",
    "class_loss",
    "class_no_loss_probability",
    "counts",
    "cumulative_loss",
    "evolve",
    "lambda_from_mean",
    "lambda_from_probability",
    "lambda_from_quantile",
    "lambda_from_theta",
    "motion",
    "no_loss_frequency",
    "noise_density",
    "parameter_count",
    "quiet_loss",
    "quiet_no_loss_probability",
    "ramp",
    "recorded_loss",
    "theta_from_quiet_steps",
]

export(__name__)
