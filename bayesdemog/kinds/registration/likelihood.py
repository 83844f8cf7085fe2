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
from bayesdemog.kinds.registration.classical import exact_exposure, linear_exposure, rates_from
from bayesdemog.kinds.registration.register import Register
from bayesdemog.kinds.registration.saddlepoint import CEILING, MOST_MOVES_CORRECTED, log_g

# The closed form must match the saddlepoint this far from the estimate, in standard errors, to
# within this share of the fall in the log-likelihood.
PROBE = 2.5
MISMATCH = 0.03
TINY = 1e-200  # added to a rate that may be zero, before its log is taken


class RegisterLikelihood:
    """Everything that is computed once. Inside, time is measured in periods.

    The moves marked as ``unreported``, over (group, move), are summed out of a cohort.
    """

    def __init__(self, register: Register, unreported: np.ndarray | None = None) -> None:
        self.register, self.h = register, register.length
        self.leavers = register.moves @ register.leaving
        self.unreported = np.zeros(register.moves.shape, bool) if unreported is None else unreported
        self.counts = counts = register.counts[:, register.modelled]
        self.hard = np.zeros(len(self.leavers), dtype=bool)
        self.exposure = self.finite_exposure = register.people
        if register.followed:
            self._expand()
        best = self.rates_for(counts)
        counts[:, : len(register.origin)][self.unreported] = 0
        # Each group's best fit is given the value that it would have for Poisson counts.
        self.saturated = (xlogy(counts, counts) - counts - gammaln(counts + 1)).sum(axis=1)
        self.constant = self.saturated - self.kernel(best[None], np, saddle_by_draw)[0]

    def rates_for(self, counts: np.ndarray) -> np.ndarray:
        """The rates that give these counts, over (group, modelled flow), at the exposures."""
        register, moves = self.register, len(self.register.origin)
        rates = rates_from(register, counts[:, :moves], self.exposure.clip(TINY))
        if register.followed:
            q = rates @ register.leaving * self.h
            rates = rates * np.minimum(1, CEILING / np.maximum(q, 1))[:, register.origin]
        return np.hstack([rates, counts[:, moves:] / self.h])

    def normaliser(self) -> np.ndarray:
        """What makes each group's :meth:`kernel` the log probability of its counts."""
        if not self.register.followed:
            return self.constant
        moves, arrivals = np.split(self.counts, [len(self.register.origin)], axis=1)
        total = self.counts.sum(axis=1) * np.log(self.h) - gammaln(arrivals + 1).sum(axis=1)
        easy = np.flatnonzero(~self.hard)
        total[easy] += log_g(self.q_hat[easy], *self.kernel_data(easy))[0]
        # Where the saddlepoint leaves its determinant out, that of Poisson counts stands in.
        many = np.count_nonzero(moves, axis=1) > MOST_MOVES_CORRECTED
        return total - many * np.log1p(2 * np.pi * moves).sum(axis=1) / 2

    def _expand(self) -> None:
        register = self.register
        exposure = exact_exposure(register)
        failed = np.isnan(exposure).any(axis=1)
        exposure[failed] = (linear_exposure(register) + self.leavers * self.h / 50)[failed]
        self.exposure, self.years = exposure, exposure / self.h
        self.q_hat = self.leavers / np.where(self.leavers > 0, self.years, 1.0)
        for group, state in np.argwhere((self.q_hat > CEILING / 2) & ~register.emptied):
            raise InputError(
                f'stays in "{register.states.order[state]}"{register.within(group)} last under '
                f"1/{CEILING / 2:g} of a period, too short to infer from stocks. Give `exposure`."
            )
        self.edges = np.array([register.origin, register.destination])
        self.people = np.stack([register.people, register.arrivals, register.closing], axis=1)
        self.finite_exposure = np.maximum(exposure, self.leavers * register.emptied * self.h / 2)
        w = rates_from(register, register.moves, self.finite_exposure / self.h)
        self.start = np.log(np.where(w > 0, w, 1.0))

        self.hard = failed | register.emptied.any(axis=1) | self.unreported.any(axis=1)
        covariance = np.zeros((*self.leavers.shape, self.leavers.shape[1]))
        for group in np.flatnonzero(~self.hard).tolist():
            covariance[group] = self._covariance(group, w[group])
        variance = np.einsum("gii->gi", covariance)
        self.theta = np.maximum(variance / np.where(self.years > 0, self.years, 1.0), 1e-12)
        self.cross = covariance * (1 - np.eye(self.leavers.shape[1]))
        self.hard |= (self.theta * self.q_hat >= 1).any(axis=1)
        self.bias = np.zeros_like(self.years)
        uncertain = np.flatnonzero(~self.hard & (variance > 0).any(axis=1))
        slopes = log_g(self.q_hat[uncertain], *self.kernel_data(uncertain))[1]
        self.bias[uncertain] = np.nan_to_num(slopes + self.years[uncertain])
        for group in uncertain.tolist():
            self.hard[group] = not self._closed_form_holds(group, covariance[group])

    def _covariance(self, group: int, w: np.ndarray) -> np.ndarray:
        """Var(L | N), from the joint covariance of the counts and the person-years."""
        seen = np.flatnonzero(w)
        opening, arriving, _ = self.people[group]
        origin, destination = (side[seen] for side in self.edges)
        cohort = Cohort(origin, destination, opening, arriving, np.ones_like(opening))
        count = len(seen)
        _, mean, joint = flow_moments(cohort, w[seen], self.q_hat[group], count + len(opening))
        scale = mean[:count] ** -0.5
        between = joint[:count, count:] * scale[:, None]
        among = joint[:count, :count] * np.outer(scale, scale)
        return joint[count:, count:] - between.T @ np.linalg.lstsq(among, between, 1e-12)[0]

    def _closed_form_holds(self, group: int, covariance: np.ndarray) -> bool:
        q_hat, leavers, years = self.q_hat[group], self.leavers[group], self.years[group]
        left = np.flatnonzero(leavers)
        information = (
            np.diag(leavers[left]) - (covariance * np.outer(q_hat, q_hat))[np.ix_(left, left)]
        )
        if len(left) and np.linalg.eigvalsh(information).min() <= 0:
            return False
        spread = np.linalg.inv(information)
        steps = PROBE * spread / np.sqrt(np.diag(spread))[:, None]
        if np.abs(steps).max(initial=0) > 5:
            return False
        still = np.flatnonzero((leavers == 0) & (years > 0) & self.register.leaving.any(axis=0))
        q = np.tile(q_hat, (1 + 2 * len(left) + len(still), 1))
        q[1 : 1 + 2 * len(left), left] *= np.exp(np.vstack([steps, -steps]))
        q[1 + 2 * len(left) + np.arange(len(still)), still] = PROBE**2 / 2 / years[still]

        groups, shift = np.full(len(q), group), np.log(q[:, left] / q_hat[left])
        closed = self.closed_form(q, groups, np)
        allowed = MISMATCH * np.abs(closed + shift @ leavers[left]) + 1e-3
        # The error is of third order: a small part of what the uncertainty in L contributes.
        curved = np.abs(closed + (q - q_hat) @ (years - self.bias[group]))
        reach = np.where((q[:, still] > 0).any(axis=1), 1, np.abs(shift).max(axis=1, initial=0))
        if (curved * np.minimum(1, 2 * reach) <= allowed).all():
            return True
        saddle = log_g(q, *self.kernel_data(groups))[0]
        return bool((np.abs(closed - saddle + saddle[0]) <= allowed).all())

    def kernel_data(self, groups: np.ndarray) -> tuple[np.ndarray, ...]:
        moves = np.where(self.unreported[groups], np.nan, self.register.moves[groups])
        return self.edges, moves, self.people[groups], self.start[groups]

    def closed_form(self, q: Any, groups: np.ndarray, xp: Any) -> Any:
        """For exit rates over (..., group, state), in NumPy or PyTensor (``xp``)."""
        delta, theta = q - self.q_hat[groups], self.theta[groups]
        u = delta / (1 + theta * delta)
        coupled = (self.cross[groups] * u[..., None, :]).sum(axis=-1)
        gamma = self.years[groups] / theta * xp.log1p(theta * delta)
        return (u * (coupled / 2 + self.bias[groups]) - gamma).sum(axis=-1)

    def kernel(self, rates: Any, xp: Any, saddle: Callable[..., Any]) -> Any:
        """Each group's log-likelihood less a constant, for rates over (..., group, flow)."""
        register, moves = self.register, len(self.register.origin)
        # A rate that nobody took up may be zero.
        events = (self.counts * xp.log(rates + (self.counts == 0))).sum(axis=-1)
        if self.counts.shape[1] > moves:
            events = events - self.h * rates[..., moves:].sum(axis=-1)
        if not register.followed:
            return events - (rates[..., :moves] * self.exposure[:, register.origin]).sum(axis=-1)
        q = rates[..., :moves] @ (register.leaving * self.h)
        easy, hard, parts = np.flatnonzero(~self.hard), np.flatnonzero(self.hard), []
        if len(easy):
            parts.append(self.closed_form(q[..., easy, :], easy, xp))
        if len(hard):
            parameters = q[..., hard, :]
            if self.unreported.any():
                logs = xp.log(rates[..., :moves][..., hard, :] * self.h + TINY)
                parameters = xp.concatenate([parameters, logs], axis=-1)
            parts.append(saddle(parameters, *self.kernel_data(hard)))
        return events + xp.concatenate(parts, axis=-1)[..., np.argsort(np.append(easy, hard))]

    def graph(self, rates: Any) -> Any:
        """:meth:`pointwise` in PyTensor, for rates over (group, modelled flow)."""
        import pytensor.tensor as pt

        from bayesdemog.kinds.registration.ops import LogG

        return self.kernel(rates, pt, lambda *given: LogG()(*given)[0]) + self.constant

    def pointwise(self, rates: np.ndarray) -> np.ndarray:
        """Each group's log-likelihood, for rates over (draw, group, modelled flow)."""
        return self.kernel(rates, np, saddle_by_draw) + self.constant


def saddle_by_draw(q: np.ndarray, *data: np.ndarray) -> np.ndarray:
    return np.array([log_g(draw.copy(), *data)[0] for draw in q])
