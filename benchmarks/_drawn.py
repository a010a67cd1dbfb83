"""Ordinary problems drawn from a seed, for the gauntlet. No setting of htmpc was tuned on one of them."""

from dataclasses import dataclass

import numpy as np
import scipy.linalg

import htmpc

PLANTS = ("stable", "integrating", "undamped", "unstable")
BOUNDS = ("even", "uneven", "one-sided", "far", "equal")


def _dynamics(kind, n, random):
    """A continuous A with poles near one radian a second, one of which is of the given kind."""
    blocks = {
        "stable": [],
        "integrating": [np.eye(size, k=1) for size in [1 + int(n > 1 and random.random() < 0.5)]],
        "undamped": [random.uniform(0.5, 2) * np.array([[0, 1], [-1, 0]])],
        "unstable": [np.array([[random.uniform(0.1, 0.8)]])],
    }[kind]
    while (left := n - sum(map(len, blocks))) > 0:
        rate = 10 ** random.uniform(-0.7, 0.5)
        pair = rate * np.array([[0, 1], [-1, -2 * random.uniform(0.1, 0.9)]])
        blocks.append(pair if left > 1 and random.random() < 0.5 else np.array([[-rate]]))
    mixing = np.eye(n) + 0.3 * random.normal(size=(n, n)) * (random.random() < 0.7)
    return mixing @ scipy.linalg.block_diag(*blocks) @ np.linalg.inv(mixing)


def _arguments(seed, random):
    """In units of order one. Gives the arguments of `htmpc.Problem`, and words for what was drawn."""
    kind, bounds = PLANTS[seed % 4], BOUNDS[seed // 4 % 5]
    n = int(random.integers(2 if kind == "undamped" else 1, 5))
    m = int(random.integers(2, 4) if bounds == "equal" else random.integers(1, 3))
    A, B, C = _dynamics(kind, n, random), random.normal(size=(n, m)), random.normal(size=(2, n))
    given = {"A": A, "B": B, "C": C, "horizon": int(random.integers(3, 21)), "R": 10 ** random.uniform(-2, 0.5, m)}
    given |= {"Q": np.diag(10 ** random.uniform(-1, 1, n)), "sample_time": float(random.choice([0.05, 0.1, 0.2, 0.5]))}
    words = [kind, f"{bounds} bounds"]
    if random.random() < 0.3:
        given["Q"] = np.outer(C[0], C[0]) * 10 ** random.uniform(0, 1)
        given["R"][0] *= random.random() < 0.7
        words.append("semidefinite")

    x_rest, u_rest, half = np.zeros(n), np.zeros(m), random.uniform(0.5, 2, n)
    size = random.uniform(0.7, 3, m)
    if random.random() < 0.45:
        # The steady state for a unit reference, with the last input left out where it will be pinned.
        free = m - (bounds == "equal")
        unit = np.linalg.pinv(np.block([[A, B[:, :free]], [C[:1], np.zeros((1, free))]]))[:, -1]
        unit = np.pad(unit, (0, m - free))
        span = random.uniform(0.3, 0.9) / np.abs(unit / np.concatenate([half, size])).max()
        centre = span * 10 ** random.uniform(0.5, 2) * (random.random() < 0.4)
        x_rest, u_rest = centre * unit[:n], centre * unit[n:]
        given |= {"tracked": ["y1"], "r_min": centre - span, "r_max": centre + span}
        words.append("tracking off centre" if centre else "tracking")
    elif random.random() < 0.3:
        x_rest = half * random.uniform(-1.5, 1.5, n)
        words.append("off centre")
    given |= {"x_min": x_rest - half, "x_max": x_rest + half}

    lower, upper = -size, size * (1 if bounds == "even" else random.uniform(0.4, 1.6, m))
    if bounds in ("one-sided", "far"):
        upper[0] = np.inf if bounds == "one-sided" else 10.0 ** random.integers(5, 13)
    if bounds == "equal":
        lower[-1] = upper[-1] = random.choice([0, 0.1]) if "tracked" in given else 0
    given |= {"u_min": u_rest + lower, "u_max": u_rest + upper}

    if random.random() < 0.4:
        tight = random.random() < 0.4
        step = size * 10 ** (random.uniform(-2.2, -1.2, m) if tight else random.uniform(-0.7, 0.3, m))
        given |= {"du_min": -step, "du_max": step, "R_rate": 10 ** random.uniform(-2, 0, m) * (random.random() < 0.6)}
        words.append("tight rates" if tight else "loose rates")
    if random.random() < 0.35:
        reach = np.abs(C[1]) @ half * random.uniform(0.3, 0.9)
        rest = C[1] @ x_rest * ("tracked" in given)
        above = random.choice([reach, np.inf, 1e6])
        given |= {"y_min": np.array([-np.inf, rest - reach]), "y_max": np.array([np.inf, rest + above])}
        words.append("soft limits")
    return given, words


@dataclass(frozen=True)
class Drawn:
    """`given` are the arguments of `htmpc.Problem` in units of order one.

    htmpc gets the same problem with each state, input and output, and the cost, multiplied by its own unit.
    """

    name: str
    given: dict
    x_unit: np.ndarray
    u_unit: np.ndarray
    y_unit: np.ndarray
    cost_unit: float

    def problem(self):
        x, u, y, cost = self.x_unit, self.u_unit, self.y_unit, self.cost_unit
        factors = {"A": x[:, None] / x, "B": x[:, None] / u, "C": y[:, None] / x, "Q": cost / np.outer(x, x)}
        factors |= {"R": cost / u**2, "R_rate": cost / u**2}
        for name, unit in (("x", x), ("u", u), ("du", u), ("y", y), ("r", y[:1])):
            factors |= {f"{name}_min": unit, f"{name}_max": unit}
        arguments = {key: value * factors[key] if key in factors else value for key, value in self.given.items()}
        return htmpc.Problem(**arguments, continuous=True, name=self.name)


def draw(seed):
    """Every unit is from a range of eight decades."""
    random = np.random.default_rng([seed, 2026])
    given, words = _arguments(seed, random)
    x, u, y, (cost,) = (10 ** random.uniform(-4, 4, count) for count in (*given["B"].shape, 2, 1))
    return Drawn(", ".join(words), given, x, u, y, cost)
