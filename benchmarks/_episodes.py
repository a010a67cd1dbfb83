"""A second opinion on a design for the reachable states: its own plant, MPC, episodes and costs.

From htmpc it takes the problem's numbers alone. It knows regulators, direct targets and whole samples of dead time.
"""

import daqp
import numpy as np
import scipy.linalg
import scipy.signal

STEPS = 300
_FAR_OUT = 1e3


class Loops:
    """The state z is x and then the inputs of the last few steps. The signals w are r and d. All are departures."""

    def __init__(self, problem):
        assert not (problem.constraints or problem.D.any() or problem.F.any() or problem.lookahead)
        assert problem.target == "direct" or not problem.tracked
        self.problem, n, m = problem, problem.n_states, problem.n_inputs
        A, both = problem.A, np.hstack([problem.B, problem.E])
        if problem.continuous:
            A, both = scipy.signal.cont2discrete((A, both, np.eye(n), 0), problem.sample_time)[:2]
        self.ages = np.round(problem.input_delay / problem.sample_time).astype(int)
        self.size = size = n + m * max(self.ages.max(), 1)
        self.signals = problem.n_references + problem.n_disturbances
        # Each of these acts on [z; w; u].
        z, r, d, u = np.vsplit(
            np.eye(size + self.signals + m), np.cumsum([size, problem.n_references, problem.n_disturbances])
        )
        past = np.vstack([u, z[n:]])
        self.drive = both[:, :m] @ past[self.ages * m + np.arange(m)]
        self.step = np.vstack([A @ z[:n] + self.drive + both[:, m:] @ d, past[:-m], r, d])
        self.y, self.change = problem.C @ z[:n], u - z[n : n + m]
        errors = self.y - np.eye(len(problem.C))[:, problem.tracked_rows] @ r
        self.state_cost = z[:n].T @ problem.Q @ z[:n] + errors.T @ problem.Q_y @ errors
        self.cost = self.state_cost + u.T @ problem.R @ u + self.change.T @ problem.R_rate @ self.change
        self.soft = np.flatnonzero(problem.output_limited)
        self.y_limits = (problem.y_min - problem.y_op)[self.soft], (problem.y_max - problem.y_op)[self.soft]
        self._condense(A, both[:, :m])

    def _condense(self, A, B):
        problem, n, m, known = self.problem, *B.shape, self.size + self.signals
        free = m * len(problem.blocks)
        now, moves = np.eye(known, known + free), np.eye(known + free)[known:].reshape(-1, m, known + free)
        cost, changes, outputs = 0, [], []
        for block, length in enumerate(problem.blocks):
            changes.append(self.change @ np.vstack([now, moves[block]]))
            for _ in range(length):
                both = np.vstack([now, moves[block]])
                cost, now = cost + both.T @ self.cost @ both, self.step @ both
                outputs.append(self.y[self.soft, :known] @ now)
        last = self.state_cost[:known, :known].copy()
        if problem.to_dict().get("P", "stage" if problem.tracked else "riccati") == "riccati":
            assert not (problem.R_rate.any() or self.ages.any())
            last[:n, :n] = scipy.linalg.solve_discrete_are(A, B, last[:n, :n], problem.R)
        cost = cost + now.T @ last @ now
        slacks = len(self.soft) * problem.horizon
        root = np.tile(problem.y_penalty[self.soft], problem.horizon) ** -0.5
        self.H = scipy.linalg.block_diag(cost[known:, known:], np.eye(slacks))
        self.F = np.pad(cost[known:, :known], ((0, slacks), (0, 0)))
        rows = np.vstack([*moves, *changes, *outputs])
        self.given, self.rows = rows[:, :known], np.hstack([rows[:, known:], np.zeros((len(rows), slacks))])
        self.rows[len(rows) - slacks :, free:] = np.diag(root)
        hard = (problem.u_min - problem.u_op, problem.du_min), (problem.u_max - problem.u_op, problem.du_max)
        self.limits = [
            np.concatenate([*(np.tile(one, len(moves)) for one in ends), np.tile(y, problem.horizon)]).clip(-1e30, 1e30)
            for ends, y in zip(hard, self.y_limits)
        ]

    def mpc(self, known):
        plans = -np.linalg.solve(self.H, self.F @ known.T).T
        lower, upper = (end - known @ self.given.T for end in self.limits)
        for row in np.flatnonzero(((plans @ self.rows.T < lower) | (plans @ self.rows.T > upper)).any(axis=1)):
            plan, _, status, _ = daqp.solve(self.H, self.F @ known[row], self.rows, upper[row], lower[row])
            plans[row] = plan if status > 0 else np.nan
        return plans[:, : self.problem.n_inputs]

    def vectors(self, known):
        """The law's input vectors, with no added disturbance."""
        problem, n, m = self.problem, self.problem.n_states, self.problem.n_inputs
        x, past, r, d = np.hsplit(known, [n, self.size, self.size + problem.n_references])
        past, rows, remembers = (
            past + np.resize(problem.u_op, past.shape[1]),
            problem.tracked_rows,
            problem.uses_previous_input,
        )
        delayed = [m * age + i for i in range(m) for age in range(remembers, self.ages[i])]
        parts = x + problem.x_op, r + problem.y_op[list(rows)], past[:, : m * remembers], d + problem.d_op
        vectors = np.hstack([*parts, past[:, delayed]])
        return np.pad(vectors, ((0, 0), (0, problem.vector_size - vectors.shape[1])))

    def law(self, controller):
        return lambda known: controller(self.vectors(known)) - self.problem.u_op

    def episodes(self, count, random):
        """The first z, the signals by step, and the inputs' gains, which are off by up to a fifth in half."""
        problem, n = self.problem, self.problem.n_states
        z, gain = np.zeros((count, self.size)), np.ones((count, problem.n_inputs))
        gain[1::2] = random.uniform(0.8, 1.2, gain[1::2].shape)
        if not self.signals:
            z[:, :n] = random.uniform(problem.x_min, problem.x_max, (count, n))
            corners = np.where(random.random((count, n)) < 0.5, problem.x_min, problem.x_max)
            z[::3, :n] = np.where(random.random((count, n)) < 0.6, corners, z[:, :n])[::3]
            z[:, :n] -= problem.x_op
        rest = np.append(problem.y_op[list(problem.tracked_rows)], problem.d_op)
        ends = np.append(problem.r_min, problem.d_min) - rest, np.append(problem.r_max, problem.d_max) - rest
        w = np.zeros((STEPS, count, self.signals))
        for loop, signal in np.ndindex(w.shape[1:]):
            # Three changes from the operating point, each a step or a ramp.
            starts = np.sort(random.choice(np.arange(1, STEPS // 2, 4), 3, replace=False))
            lengths = np.where(random.random(3) < 0.6, 1, np.diff(starts, append=STEPS // 2 + 30) - 1)
            levels = random.uniform(-0.2, 1.2, 3).clip(0, 1) * (ends[1] - ends[0])[signal] + ends[0][signal]
            times, values = np.ravel([starts - 1, starts - 1 + lengths], "F"), np.ravel([[0, *levels[:2]], levels], "F")
            w[:, loop, signal] = np.interp(np.arange(STEPS), times, values)
        return z, w, gain

    def run(self, law, z, w, gain):
        """Each loop's cost, which is infinite if it runs away, its largest violations, and its states."""
        problem, n, z = self.problem, self.problem.n_states, z.copy()
        cost, violation, visited = np.zeros(len(z)), np.zeros((len(z), len(self.soft))), []
        for signals in w:
            alive = np.isfinite(cost)
            known = np.hstack([z, signals])[alive]
            both = np.hstack([known, law(known)])
            following = both @ self.step.T
            wrong = both.copy()
            wrong[:, n : self.size] *= np.tile(gain[alive], (self.size - n) // problem.n_inputs)
            wrong[:, -problem.n_inputs :] *= gain[alive]
            following[:, :n] += (wrong - both) @ self.drive.T
            y = following[:, :n] @ problem.C[self.soft].T
            beyond = np.abs(y - y.clip(*self.y_limits))
            cost[alive] += ((both @ self.cost) * both).sum(axis=1) + beyond**2 @ problem.y_penalty[self.soft]
            z[alive], violation[alive] = following[:, : self.size], np.maximum(violation[alive], beyond)
            cost[~(np.abs(z[:, :n] / problem.state_scale).max(axis=1) < _FAR_OUT)] = np.inf
            visited.append(np.full((len(z), known.shape[1]), np.nan))
            visited[-1][alive] = known
        return cost, violation, np.array(visited)
