"""A second opinion on a drawn problem, which shares no code with htmpc.

It works in the problem's units of order one, keeps the states as variables, and solves with Clarabel.
From htmpc it takes only the default penalty on output limits, and the range of previous inputs.
"""

import clarabel
import numpy as np
import scipy.linalg
import scipy.signal
import scipy.sparse

NO_LIMIT = 1e4
LARGEST_ERROR = 0.01
LARGEST_EXTRA_COST = 0.05
LARGEST_EXTRA_VIOLATION = 0.05
LARGEST_OFFSET = 0.01
STEPS = 400
_FAR_OUT = 1e4


def _limits(given, name, size):
    ends = [np.broadcast_to(given.get(f"{name}_{end}", sign * np.inf), size) for end, sign in (("min", -1), ("max", 1))]
    return [np.where(np.abs(end) >= NO_LIMIT, np.copysign(np.inf, end), end) for end in ends]


class Judge:
    def __init__(self, drawn, problem):
        given = drawn.given
        self.n, self.m = n, m = given["B"].shape
        self.C, self.Q, self.R, self.N = given["C"], given["Q"], np.diag(given["R"]), given["horizon"]
        self.A, self.B, *_ = scipy.signal.cont2discrete((given["A"], given["B"], self.C, 0), given["sample_time"])
        self.R_rate = np.diag(given.get("R_rate", np.zeros(m)))
        self.u_limits, self.du_limits, self.y_limits = (_limits(given, *of) for of in (("u", m), ("du", m), ("y", 2)))
        self.penalty = problem.y_penalty * drawn.y_unit**2 / drawn.cost_unit
        self.tracks, self.remembers = "tracked" in given, "du_min" in given
        self.u_unit = drawn.u_unit
        self.unit = np.concatenate([drawn.x_unit, drawn.y_unit[: self.tracks], drawn.u_unit[: m * self.remembers]])
        self.low, self.high = problem.domain_min / self.unit, problem.domain_max / self.unit
        self.half = (self.high - self.low)[:n] / 2
        self._steady = self._steady_states()
        self._build()

    def _steady_states(self):
        """[x_s; u_s] as a matrix on [r; 1]: the least u'Ru, with pinned inputs where they are."""
        n, m, (lower, upper) = self.n, self.m, self.u_limits
        if not self.tracks:
            return np.zeros((n + m, 2))
        pinned = lower == upper
        held = np.block([[self.A - np.eye(n), self.B], [self.C[:1], np.zeros((1, m))], [np.eye(n + m)[n:][pinned]]])
        wanted = np.zeros((len(held), 2))
        wanted[n, 0], wanted[n + 1 :, 1] = 1, lower[pinned]
        effort = self.R if self.R.any() else self.R_rate
        particular, freedom = np.linalg.pinv(held) @ wanted, scipy.linalg.null_space(held)
        root = np.sqrt(effort) @ np.eye(n + m)[n:]
        return particular - freedom @ np.linalg.pinv(root @ freedom) @ root @ particular

    def _terminal_weight(self):
        """Over [x; u_prev], by iterating the Riccati equation."""
        n, m = self.n, self.m
        A, B = scipy.linalg.block_diag(self.A, np.zeros((m, m))), np.vstack([self.B, np.eye(m)])
        Q, S = scipy.linalg.block_diag(self.Q, self.R_rate), np.vstack([np.zeros((n, m)), -self.R_rate])
        P = Q + np.eye(n + m)
        for _ in range(200_000):
            cross = A.T @ P @ B + S
            later, P = P, Q + A.T @ P @ A - cross @ np.linalg.solve(self.R + self.R_rate + B.T @ P @ B, cross.T)
            P = (P + P.T) / 2
            if np.abs(P - later).max() <= 1e-13 * np.abs(P).max():
                break
        return P

    def _build(self):
        """Each signal is a matrix on [x_1..x_N, u_0..u_(N-1), slacks | x_0, r, u_prev, 1]."""
        n, m, N = self.n, self.m, self.N
        self._size = size = N * (n + m + 1)
        basis = np.eye(size + n + m + 2)
        x = [basis[size : size + n], *basis[: N * n].reshape(N, n, -1)]
        u = [*basis[N * n : N * (n + m)].reshape(N, m, -1), basis[size + n + 1 : -1]]
        slack, one = basis[N * (n + m) : size] / np.sqrt(self.penalty[1]), basis[-1]
        steady = self._steady @ basis[[size + n, -1]]
        terms = [(np.vstack([x[N], u[N - 1]]) - steady, self._terminal_weight())]
        equal, below = [], []
        for t in range(N):
            terms += [(x[t] - steady[:n], self.Q), (u[t] - steady[n:], self.R), (u[t] - u[t - 1], self.R_rate)]
            terms.append((slack[t : t + 1], self.penalty[1:, None]))
            equal += list(self.A @ x[t] + self.B @ u[t] - x[t + 1])
            signals = u[t], u[t] - u[t - 1], self.C @ x[t + 1] + slack[t]
            for signal, (low, high) in zip(signals, (self.u_limits, self.du_limits, self.y_limits)):
                equal += [signal[i] - low[i] * one for i in np.flatnonzero(low == high)]
                below += [signal[i] - high[i] * one for i in np.flatnonzero(np.isfinite(high) & (low < high))]
                below += [low[i] * one - signal[i] for i in np.flatnonzero(np.isfinite(low) & (low < high))]
        self._cost, self._terms = sum(signal.T @ weight @ signal for signal, weight in terms), terms
        self._rows, self._equalities = np.array(equal + below), len(equal)
        H, E = self._cost[:size, :size], self._rows[: len(equal)]
        system = np.block([[H, E[:, :size].T], [E[:, :size], np.zeros((len(E),) * 2)]])
        self._unconstrained = -np.linalg.solve(system, np.vstack([self._cost[:size, size:], E[:, size:]]))[:size]
        self._sparse = scipy.sparse.csc_matrix(np.triu(H)), scipy.sparse.csc_matrix(self._rows[:, :size])
        self._cones = [clarabel.ZeroConeT(len(equal)), clarabel.NonnegativeConeT(len(below))]
        self._settings = settings = clarabel.DefaultSettings()
        settings.verbose, settings.tol_gap_abs, settings.tol_gap_rel, settings.tol_feas = False, 1e-11, 1e-11, 1e-11

    def _parameters(self, vector):
        n = self.n
        previous = vector[n + self.tracks :] if self.remembers else np.zeros(self.m)
        return np.concatenate([vector[:n], vector[n : n + 1] if self.tracks else [0], previous, [1]])

    def plan(self, vector):
        """The optimal moves, or NaN if Clarabel gives up. It solves for the step from the unconstrained optimum."""
        known, size = self._parameters(vector), self._size
        found = self._unconstrained @ known
        room = -self._rows @ np.concatenate([found, known])
        room[: self._equalities] = 0
        if (room < 0).any():
            hessian, rows = self._sparse
            answer = clarabel.DefaultSolver(hessian, np.zeros(size), rows, room, self._cones, self._settings).solve()
            found = found + (answer.x if "Solved" in str(answer.status) else np.nan)
        return found[self.N * self.n : self.N * (self.n + self.m)].reshape(self.N, self.m)

    def mpc(self, vectors):
        return np.array([self.plan(vector)[0] for vector in vectors])

    def plan_cost(self, vector, moves):
        """Infinite for moves that break a hard limit."""
        known, states = self._parameters(vector), [vector[: self.n]]
        for move in moves:
            states.append(self.A @ states[-1] + self.B @ move)
        y = np.array(states[1:]) @ self.C[1]
        slack = (np.clip(y, self.y_limits[0][1], self.y_limits[1][1]) - y) * np.sqrt(self.penalty[1])
        point = np.concatenate([np.ravel(states[1:]), moves.ravel(), slack, known])
        if (self._rows[self._equalities :] @ point > 1e-6).any():
            return np.inf
        return sum((signal @ point) @ weight @ (signal @ point) for signal, weight in self._terms)

    def in_plain_units(self, controller):
        return lambda vectors: controller(vectors * self.unit) / self.u_unit

    def states(self, count, random):
        """Uniform in the domain, and a third of them with some entries at its ends."""
        points = random.uniform(self.low, self.high, (count, len(self.low)))
        ends = np.where(random.random(points.shape) < 0.5, self.low, self.high)
        return np.where((np.arange(count) % 3 == 0)[:, None] & (random.random(points.shape) < 0.8), ends, points)

    def at_rest(self, vectors):
        steady = np.array([self._steady @ self._parameters(vector)[[self.n, -1]] for vector in vectors])
        parts = [steady[:, : self.n], vectors[:, self.n : self.n + self.tracks], steady[:, self.n :]]
        return np.hstack(parts if self.remembers else parts[:2]), steady[:, self.n :]

    def loops(self, controller, starts, steps=STEPS):
        """Each loop's cost, its largest violation of the output limits, and its last distance from rest.

        All three are infinite for a loop that runs away, or that breaks a hard limit.
        """
        n, vectors, (rest, u_s) = self.n, starts.copy(), self.at_rest(starts)
        cost, violation, alive = np.zeros(len(starts)), np.zeros(len(starts)), np.ones(len(starts), dtype=bool)
        for _ in range(steps):
            u = np.zeros((len(starts), self.m))
            if alive.any():
                u[alive] = controller(vectors[alive])
            change = u - vectors[:, n + self.tracks :] if self.remembers else 0 * u
            for signal, (low, high) in ((u, self.u_limits), (change, self.du_limits)):
                alive &= ((signal >= low - 1e-6) & (signal <= high + 1e-6)).all(axis=1)
            gap = vectors[:, :n] - rest[:, :n]
            for signal, weight in ((gap, self.Q), (u - u_s, self.R), (change, self.R_rate)):
                cost += np.einsum("ki,ij,kj->k", signal, weight, signal)
            vectors[alive, :n] = (vectors[:, :n] @ self.A.T + u @ self.B.T)[alive]
            if self.remembers:
                vectors[alive, n + self.tracks :] = u[alive]
            y = vectors[:, :n] @ self.C[1]
            beyond = np.abs(y - np.clip(y, self.y_limits[0][1], self.y_limits[1][1]))
            cost, violation = cost + self.penalty[1] * beyond**2, np.maximum(violation, beyond)
            distance = np.abs((vectors[:, :n] - rest[:, :n]) / self.half).max(axis=1)
            alive &= distance < _FAR_OUT
        return (np.where(alive, values, np.inf) for values in (cost, violation, distance))

    def input_range(self, moves):
        stated = self.u_limits[1] - self.u_limits[0]
        return np.where(np.isfinite(stated) & (stated > 0), stated, np.maximum(np.ptp(moves, axis=0), 1e-6))

    def faults(self, network, states, moves, starts, random):
        """What is wrong with a network, in words. `moves` are the true ones at `states`."""
        controller, found = self.in_plain_units(network), []
        error = (np.abs(controller(states) - moves) / self.input_range(moves)).max()
        if error > LARGEST_ERROR:
            found.append(f"error {error:.3g}")
        best_cost, best_violation, best_distance = self.loops(self.mpc, starts)
        cost, violation, distance = self.loops(controller, starts)
        first = np.abs((starts - self.at_rest(starts)[0])[:, : self.n] / self.half).max(axis=1)
        held = best_distance <= np.maximum(first, 1)
        if not np.isfinite(cost[held]).all():
            return [*found, "runs away, or breaks a hard limit"]
        if (extra := (cost[held] / best_cost[held]).max(initial=1) - 1) > LARGEST_EXTRA_COST:
            found.append(f"cost +{extra:.1%}")
        if (distance[best_distance < LARGEST_OFFSET / 100] > LARGEST_OFFSET).any():
            found.append("does not settle")
        excess = (violation[held] - best_violation[held]).max(initial=0) / (np.abs(self.C[1]) @ self.half)
        if excess > LARGEST_EXTRA_VIOLATION:
            found.append(f"output limits broken by {excess:.1%} more")
        near_rest = self.at_rest(starts[:4])[0] + 1e-3 * (self.high - self.low) * random.normal(size=starts[:4].shape)
        near_rest[:, self.n :] = self.at_rest(starts[:4])[0][:, self.n :]
        stays, own = (list(self.loops(one, near_rest))[2] for one in (self.mpc, controller))
        if (own[stays < LARGEST_OFFSET / 2] > LARGEST_OFFSET).any():
            found.append("leaves the set point")
        return found
