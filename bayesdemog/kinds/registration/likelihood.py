"""The likelihood of registered flows N, with the unknown person-years L integrated out.

If L were known, the likelihood would be the Poisson one, Σ N·log Q − q·L, where q holds the exit
rates. Only the opening stock is known, and for any reference rates Q̂,

    log p(N | Q) = Σ N·log Q + log E[exp(−δ·L) | N, Q̂] + constant,        δ = q − q̂.

Q̂ is the exact estimate of Keilman and Gill (1986), at which the Markov block gives the mean L̂ and
the covariance V of L given N. Each L[i] is taken as gamma, with the scale θ = V[i,i] / L̂[i].
Bounded terms add the covariances, and the amount b by which L̂ overstates the conditional mean in a
small cohort. So the middle term has the *closed form*

    −Σ (L̂/θ)·log(1 + θδ)  +  ½ Σ_{i≠j} V[i,j]·u[i]·u[j]  +  b·u,        u = δ / (1 + θδ).

This needs no matrix exponential while sampling. A cohort for which it strays from the
saddlepoint form, or in which a state empties, is *hard*, and uses the saddlepoint form instead.
"""

from types import ModuleType

import numpy as np
from scipy.linalg import lapack, solve_triangular
from scipy.special import gammaln, xlogy

from bayesdemog._kernels.arrays import conform
from bayesdemog.ctmc.moments import Cohort, flow_moments
from bayesdemog.errors import InputError
from bayesdemog.kinds.population import Array
from bayesdemog.kinds.registration.classical import exact_exposure, linear_exposure, rates_from
from bayesdemog.kinds.registration.register import Register
from bayesdemog.kinds.registration.saddlepoint import (
    CEILING,
    MOST_MOVES_CORRECTED,
    CohortCounts,
    log_g,
)

# The closed form must match the saddlepoint this far from the estimate, in standard errors, to
# within this share of the fall in the log-likelihood.
PROBE = 2.5
MISMATCH = 0.03
TINY = 1e-200  # added to a rate that may be zero, before its log is taken


class RegisterLikelihood:
    """The likelihood of counts that are known exactly, with everything that is computed once.

    The moves marked as ``unreported``, over (group, move), are summed out of a cohort.

    Attributes
    ----------
    counts
        N, over (group, modelled flow).
    exposure, finite_exposure
        L̂, over (group, state). The second gives each person who leaves a state that empties
        half a period in it.
    hard
        The groups that use the saddlepoint form.
    saturated
        Each group's log-likelihood at its best rates.
    years, q_hat, theta, bias, cross
        With time measured in periods: L̂, q̂, θ and b over (group, state), and V less
        its diagonal over (group, state, state).
    """

    def __init__(self, register: Register, unreported: np.ndarray | None = None) -> None:
        self.register, self.h = register, register.length
        self.unreported = np.zeros(register.moves.shape, bool) if unreported is None else unreported
        self.counts = counts = register.counts[:, register.modelled]
        self._expand()
        best = self.rates_for(counts)
        counts[:, : len(register.origin)][self.unreported] = 0
        # Each group's best fit is given the value that it would have for Poisson counts.
        self.saturated = (xlogy(counts, counts) - counts - gammaln(counts + 1)).sum(axis=1)
        self.constant = self.saturated - self.kernel(best[None], np)[0]

    def rates_for(self, counts: np.ndarray) -> np.ndarray:
        """The rates that give these counts, over (group, modelled flow), at the exposures."""
        register, moves = self.register, len(self.register.origin)
        rates = rates_from(register, counts[:, :moves], self.exposure.clip(TINY))
        q = rates @ register.leaving * self.h
        rates = rates * np.minimum(1, CEILING / np.maximum(q, 1))[:, register.origin]
        return np.hstack([rates, counts[:, moves:] / self.h])

    def normaliser(self) -> np.ndarray:
        """What makes each group's :meth:`kernel` the log probability of its counts."""
        moves, arrivals = np.split(self.counts, [len(self.register.origin)], axis=1)
        total = self.counts.sum(axis=1) * np.log(self.h) - gammaln(arrivals + 1).sum(axis=1)
        easy = np.flatnonzero(~self.hard)
        total[easy] += log_g(self.q_hat[easy], self._cohorts(easy))[0]
        # Where the saddlepoint leaves its determinant out, that of Poisson counts stands in.
        many = np.count_nonzero(moves, axis=1) > MOST_MOVES_CORRECTED
        return total - many * np.log1p(2 * np.pi * moves).sum(axis=1) / 2

    def _expand(self) -> None:
        """Work out the closed form around the exact estimate, and find the hard cohorts."""
        register, leavers = self.register, self.register.leavers
        exposure = exact_exposure(register)
        failed = np.isnan(exposure).any(axis=1)
        exposure[failed] = (linear_exposure(register) + leavers * self.h / 50)[failed]
        self.exposure, self.years = exposure, exposure / self.h
        self.q_hat = leavers / np.where(leavers > 0, self.years, 1.0)
        for group, state in np.argwhere((self.q_hat > CEILING / 2) & ~register.emptied):
            raise InputError(
                f'stays in "{register.states.order[state]}"{register.within(group)} last under '
                f"1/{CEILING / 2:g} of a period, too short to infer from stocks. Give `exposure`."
            )
        self.finite_exposure = np.maximum(exposure, leavers * register.emptied * self.h / 2)
        w = rates_from(register, register.moves, self.finite_exposure / self.h)
        self.start = np.log(np.where(w > 0, w, 1.0))

        self.hard = failed | register.emptied.any(axis=1) | self.unreported.any(axis=1)
        covariance = np.zeros((*leavers.shape, leavers.shape[1]))
        for group in np.flatnonzero(~self.hard).tolist():
            covariance[group] = self._covariance(group, w[group])
        variance = np.einsum("gii->gi", covariance)
        self.theta = np.maximum(variance / np.where(self.years > 0, self.years, 1.0), 1e-12)
        self.cross = covariance * (1 - np.eye(leavers.shape[1]))
        self.hard |= (self.theta * self.q_hat >= 1).any(axis=1)
        self.bias = np.zeros_like(self.years)
        uncertain = np.flatnonzero(~self.hard & (variance > 0).any(axis=1))
        slopes = log_g(self.q_hat[uncertain], self._cohorts(uncertain))[1]
        self.bias[uncertain] = np.nan_to_num(slopes + self.years[uncertain])
        for group in uncertain.tolist():
            self.hard[group] = not self._closed_form_holds(group, covariance[group])

    def _covariance(self, group: int, w: np.ndarray) -> np.ndarray:
        """Var(L | N) = V_LL − V_LN·V_NN⁻¹·V_NL, from the joint covariance at the rates ``w``.

        That is the residual variance of a linear regression on the moves that anybody made.
        """
        register, seen = self.register, np.flatnonzero(w)
        opening, arriving = register.people[group], register.arrivals[group]
        origin, destination = register.origin[seen], register.destination[seen]
        cohort = Cohort(origin, destination, opening, arriving, np.ones_like(opening))
        count = len(seen)
        _, mean, joint = flow_moments(cohort, w[seen], self.q_hat[group], count + len(opening))
        scale = mean[:count] ** -0.5
        between = joint[:count, count:] * scale[:, None]
        among = joint[:count, :count] * np.outer(scale, scale)
        # Cholesky's factor with pivoting leaves out any count that the others fix.
        factor, order, rank, _ = lapack.dpstrf(among.T, tol=1e-12, overwrite_a=True)
        explained = solve_triangular(factor[:rank, :rank], between[order[:rank] - 1], trans="T")
        return joint[count:, count:] - explained.T @ explained

    def _closed_form_holds(self, group: int, covariance: np.ndarray) -> bool:
        """Whether the closed form matches the saddlepoint form, ``PROBE`` standard errors away.

        There are two probes for each state that people left, along the columns of the inverse
        Fisher information of the log exit rates, and one for each state that they could have left
        and did not.
        """
        q_hat, leavers, years = self.q_hat[group], self.register.leavers[group], self.years[group]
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
        saddle = log_g(q, self._cohorts(groups))[0]
        return bool((np.abs(closed - saddle + saddle[0]) <= allowed).all())

    def _cohorts(self, groups: np.ndarray) -> CohortCounts:
        """What the saddlepoint form needs to know of some groups, which may repeat."""
        register = self.register
        moves = np.where(self.unreported[groups], np.nan, register.moves[groups])
        people = register.people[groups], register.arrivals[groups], register.closing[groups]
        return conform(
            CohortCounts(register.origin, register.destination, moves, self.start[groups], *people)
        )

    def closed_form(self, q: Array, groups: np.ndarray, xp: ModuleType) -> Array:
        """log E[exp(−δ·L)] over (..., group), for exit rates over (..., group, state)."""
        delta, theta = q - self.q_hat[groups], self.theta[groups]
        u = delta / (1 + theta * delta)
        coupled = (self.cross[groups] * u[..., None, :]).sum(axis=-1)
        gamma = self.years[groups] / theta * xp.log1p(theta * delta)
        return (u * (coupled / 2 + self.bias[groups]) - gamma).sum(axis=-1)

    def kernel(self, rates: Array, xp: ModuleType) -> Array:
        """Each group's log-likelihood less a constant, for rates over (..., group, flow)."""
        register, moves = self.register, len(self.register.origin)
        # A rate that nobody took up may be zero.
        events = (self.counts * xp.log(rates + (self.counts == 0))).sum(axis=-1)
        if self.counts.shape[1] > moves:
            events = events - self.h * rates[..., moves:].sum(axis=-1)
        q = rates[..., :moves] @ (register.leaving * self.h)
        easy, hard, parts = np.flatnonzero(~self.hard), np.flatnonzero(self.hard), []
        if len(easy):
            parts.append(self.closed_form(q[..., easy, :], easy, xp))
        if len(hard):
            parameters = q[..., hard, :]
            if self.unreported.any():
                logs = xp.log(rates[..., :moves][..., hard, :] * self.h + TINY)
                parameters = xp.concatenate([parameters, logs], axis=-1)
            parts.append(_saddlepoint(parameters, self._cohorts(hard), xp))
        return events + xp.concatenate(parts, axis=-1)[..., np.argsort(np.append(easy, hard))]

    def pointwise(self, rates: Array, xp: ModuleType = np) -> Array:
        """Each group's log-likelihood.

        ``rates`` is over (draw, group, modelled flow) in NumPy, and has no draws in PyTensor.
        """
        return self.kernel(rates, xp) + self.constant


def _saddlepoint(parameters: Array, cohorts: CohortCounts, xp: ModuleType) -> Array:
    if xp is np:
        return np.array([log_g(draw.copy(), cohorts)[0] for draw in parameters])
    from bayesdemog._kernels.op import KernelOp

    return KernelOp(log_g, "parameters", by_row=True)(parameters, cohorts)
