"""The likelihood of registered flows, with the unknown person-years L integrated out.

    log p(N | Q) = Σ N·log Q + log E[exp(−δ·L) | N, Q̂] + constant,        δ = q − q̂

At the exact estimate Q̂, the Markov block gives the mean L̂ and the covariance V of L given N.
Each L[i] is taken as gamma, with θ = V[i,i] / L̂[i]. Bounded terms add the covariances, and the
amount b by which L̂ overstates the conditional mean in a small cohort:

    −Σ (L̂/θ)·log(1 + θδ)  +  ½ Σ_{i≠j} V[i,j]·u[i]·u[j]  +  b·u,        u = δ / (1 + θδ)

This needs no matrix exponential while sampling. A cohort for which it strays from the
saddlepoint form, or in which a state empties, uses the saddlepoint form instead.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from scipy.special import gammaln, xlogy

from bayesdemog.ctmc.moments import Cohort, flow_moments
from bayesdemog.errors import InputError
from bayesdemog.registration.classical import exact_exposure, linear_exposure, rates_from
from bayesdemog.registration.register import Register
from bayesdemog.registration.saddlepoint import CEILING, log_g

# The closed form must match the saddlepoint this far from the estimate, in standard errors, to
# within this share of the fall in the log-likelihood.
PROBE = 2.5
MISMATCH = 0.03


class Likelihood:
    """Everything that is computed once. Inside, time is measured in periods."""

    def __init__(self, register: Register) -> None:
        self.register, self.h = register, register.length
        self.out = register.moves @ register.leaving
        self.counts = register.counts[:, register.modelled]
        self.hard = np.zeros(len(self.out), dtype=bool)
        self.exposure = register.people
        if register.followed:
            self._expand()
        arrivals = self.counts[:, len(register.origin) :] / self.h
        best = rates_from(register, register.moves, self.exposure)
        if register.followed:
            best = best * np.minimum(1, CEILING / np.maximum(self.q_hat, 1))[:, register.origin]
        # Each group's best fit is given the value that it would have for Poisson counts.
        counts = self.counts
        self.saturated = (xlogy(counts, counts) - counts - gammaln(counts + 1)).sum(axis=1)
        self.constant = self.saturated - self._kernel(np.hstack([best, arrivals])[None])[0]

    def _expand(self) -> None:
        register = self.register
        exposure = exact_exposure(register)
        failed = np.isnan(exposure).any(axis=1)
        exposure[failed] = (linear_exposure(register) + self.out * self.h / 50)[failed]
        self.exposure, self.years = exposure, exposure / self.h
        self.q_hat = self.out / np.where(self.out > 0, self.years, 1.0)
        for group, state in np.argwhere((self.q_hat > CEILING / 2) & ~register.emptied):
            raise InputError(
                f'stays in "{register.states.order[state]}"{register.within(group)} last under '
                f"1/{CEILING / 2:g} of a period, too short to infer from stocks. Give `exposure`."
            )
        self.edges = np.array([register.origin, register.destination])
        self.people = np.stack([register.people, register.arrivals, register.closing], axis=1)
        w = rates_from(
            register, register.moves, np.maximum(self.years, self.out * register.emptied / 2)
        )
        self.start = np.log(np.where(w > 0, w, 1.0))

        self.hard = failed | register.emptied.any(axis=1)
        covariance = np.zeros((*self.out.shape, self.out.shape[1]))
        for group in np.flatnonzero(~self.hard).tolist():
            covariance[group] = self._covariance(group, w[group])
        variance = np.einsum("gii->gi", covariance)
        self.theta = np.maximum(variance / np.where(self.years > 0, self.years, 1.0), 1e-12)
        self.cross = covariance * (1 - np.eye(self.out.shape[1]))
        self.hard |= (self.theta * self.q_hat >= 1).any(axis=1)
        self.bias = np.zeros_like(self.years)
        uncertain = np.flatnonzero(~self.hard & (variance > 0).any(axis=1))
        slopes = log_g(self.q_hat[uncertain], *self.kernel_data(uncertain))[1]
        self.bias[uncertain] = np.nan_to_num(slopes + self.years[uncertain])
        for group in uncertain.tolist():
            self.hard[group] = not self._closed_form_holds(group, covariance[group])

    def _covariance(self, group: int, w: np.ndarray) -> np.ndarray:
        """Var(L | N), from the joint covariance of the counts and the person-years."""
        made = np.flatnonzero(w)
        opening, arriving, _ = self.people[group]
        origin, destination = (side[made] for side in self.edges)
        cohort = Cohort(origin, destination, opening, arriving, np.ones_like(opening))
        count = len(made)
        _, mean, joint = flow_moments(cohort, w[made], self.q_hat[group], count + len(opening))
        scale = mean[:count] ** -0.5
        between = joint[:count, count:] * scale[:, None]
        among = joint[:count, :count] * np.outer(scale, scale)
        return joint[count:, count:] - between.T @ np.linalg.lstsq(among, between, 1e-12)[0]

    def _closed_form_holds(self, group: int, covariance: np.ndarray) -> bool:
        q_hat, out, years = self.q_hat[group], self.out[group], self.years[group]
        left = np.flatnonzero(out)
        information = np.diag(out[left]) - (covariance * np.outer(q_hat, q_hat))[np.ix_(left, left)]
        if len(left) and np.linalg.eigvalsh(information).min() <= 0:
            return False
        spread = np.linalg.inv(information)
        steps = PROBE * spread / np.sqrt(np.diag(spread))[:, None]
        if np.abs(steps).max(initial=0) > 5:
            return False
        still = np.flatnonzero((out == 0) & (years > 0) & self.register.leaving.any(axis=0))
        q = np.tile(q_hat, (1 + 2 * len(left) + len(still), 1))
        q[1 : 1 + 2 * len(left), left] *= np.exp(np.vstack([steps, -steps]))
        q[1 + 2 * len(left) + np.arange(len(still)), still] = PROBE**2 / 2 / years[still]

        groups, shift = np.full(len(q), group), np.log(q[:, left] / q_hat[left])
        closed = self.closed_form(q, groups, np)
        allowed = MISMATCH * np.abs(closed + shift @ out[left]) + 1e-3
        # The error is of third order: a small part of what the uncertainty in L contributes.
        curved = np.abs(closed + (q - q_hat) @ (years - self.bias[group]))
        reach = np.where((q[:, still] > 0).any(axis=1), 1, np.abs(shift).max(axis=1, initial=0))
        if (curved * np.minimum(1, 2 * reach) <= allowed).all():
            return True
        saddle = log_g(q, *self.kernel_data(groups))[0]
        return bool((np.abs(closed - saddle + saddle[0]) <= allowed).all())

    def kernel_data(self, groups: np.ndarray) -> tuple[np.ndarray, ...]:
        return self.edges, self.register.moves[groups], self.people[groups], self.start[groups]

    def closed_form(self, q: Any, groups: np.ndarray, xp: Any) -> Any:
        """For exit rates over (..., group, state), in NumPy or PyTensor (``xp``)."""
        delta, theta = q - self.q_hat[groups], self.theta[groups]
        u = delta / (1 + theta * delta)
        coupled = (self.cross[groups] * u[..., None, :]).sum(axis=-1)
        gamma = self.years[groups] / theta * xp.log1p(theta * delta)
        return (u * (coupled / 2 + self.bias[groups]) - gamma).sum(axis=-1)

    def parts(
        self, rates: Any, xp: Any, saddle: Callable[..., Any]
    ) -> list[tuple[np.ndarray, Any]]:
        """Terms to add up, each with its groups, for rates over (..., group, modelled flow)."""
        register, moves = self.register, len(self.register.origin)
        # A rate that nobody took up may be zero.
        events = (self.counts * xp.log(rates + (self.counts == 0))).sum(axis=-1)
        if self.counts.shape[1] > moves:
            events = events - self.h * rates[..., moves:].sum(axis=-1)
        everyone = np.arange(len(self.out))
        if not register.followed:
            expected = rates[..., :moves] * self.exposure[:, register.origin]
            return [(everyone, events - expected.sum(axis=-1))]
        q = rates[..., :moves] @ (register.leaving * self.h)
        easy, hard = everyone[~self.hard], everyone[self.hard]
        parts = [(everyone, events)]
        if len(easy):
            parts.append((easy, self.closed_form(q[..., easy, :], easy, xp)))
        if len(hard):
            parts.append((hard, saddle(q[..., hard, :], *self.kernel_data(hard))))
        return parts

    def _kernel(self, rates: np.ndarray) -> np.ndarray:
        def saddle(q: np.ndarray, *data: np.ndarray) -> np.ndarray:
            return np.array([log_g(own.copy(), *data)[0] for own in q])

        total = np.zeros(rates.shape[:2])
        for groups, values in self.parts(rates, np, saddle):
            total[:, groups] += values
        return total

    def pointwise(self, rates: np.ndarray) -> np.ndarray:
        """Each group's log-likelihood, for rates over (draw, group, modelled flow)."""
        return self._kernel(rates) + self.constant
