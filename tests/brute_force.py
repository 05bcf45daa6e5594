"""Random two-stage problems, written as source, and solved by enumeration with SciPy alone."""

import itertools
from dataclasses import dataclass

import numpy as np
from scipy.optimize import Bounds, LinearConstraint, milp


def vertices(matrix, limit):
    """Of `matrix @ u <= limit`, by trying every square subsystem."""
    found = {}
    for rows in map(list, itertools.combinations(range(len(limit)), matrix.shape[1])):
        if abs(np.linalg.det(matrix[rows])) > 1e-9:
            point = np.linalg.solve(matrix[rows], limit[rows])
            if (matrix @ point <= limit + 1e-9).all():
                found[tuple(np.round(point, 8) + 0.0)] = point
    return list(found.values())


@dataclass
class Random:
    """Rows are `a x + b y + c u + (p u) x[0] <= limit`, or equal to it; all ranges are small boxes."""

    seed: int
    kind: str
    whole_recourse: bool = False
    badly_scaled: bool = False

    def __post_init__(self):
        chance = np.random.default_rng(self.seed)

        def numbers(*shape, most=3):
            return chance.integers(-most, most + 1, shape).astype(float)

        self.a, self.b, self.c = numbers(4, 2), numbers(4, 3), numbers(4, 3)
        self.p = numbers(4, 3, most=1) * (self.seed % 3 == 0)
        self.limit, self.is_equality = numbers(4) + 4, np.arange(4) < self.seed % 2
        self.b[0, 1] = self.b[0, 1] or 2.0
        self.cost_x, self.cost_y, self.cost_u, self.constant = (
            numbers(2),
            numbers(3),
            numbers(3),
            float(numbers()) + 40,
        )
        self.sign = 1 if self.seed % 4 < 2 else -1
        self.low, self.high = {"binary": (0, 1), "integer": (-1, 2), "budget": (0, 1)}.get(self.kind, (-1, 1))
        self.shape = np.ones((1, 3)) if self.kind == "budget" else numbers(2 * (self.kind != "box"), 3)
        self.shape_limit = chance.choice([1, 1.5, 2], len(self.shape))
        self.row_scale = 10.0 ** (chance.integers(-3, 4, 4) * self.badly_scaled)
        self.y_scale = 10.0 ** (
            chance.integers(-3, 4, 3) * self.badly_scaled * [not self.whole_recourse, 1, 1]
        )

    def source(self):
        def terms(weights, name):
            return " + ".join(f"{float(weight)!r} * {name}{i}" for i, weight in enumerate(weights))

        whole = ": integer" if self.kind in ("binary", "integer") else ""
        lines = ["decide x0 in -3 .. 3", "decide x1: integer in 0 .. 2"]
        lines += [
            f"var y{i}{': integer' * (self.whole_recourse and not i)} in {-4 * s} .. {6 * s}"
            for i, s in enumerate(self.y_scale)
        ]
        lines += [
            "uncertainty set_ {",
            *(f"uncertain u{i}{whole} in {self.low} .. {self.high}" for i in range(3)),
        ]
        lines += [
            f"constraint s{i}: {terms(row, 'u')} <= {limit}"
            for i, (row, limit) in enumerate(zip(self.shape, self.shape_limit, strict=True))
        ]
        lines.append("}")
        for i, scale in enumerate(self.row_scale):
            left = f"{terms(self.a[i], 'x')} + {terms(self.b[i] / self.y_scale, 'y')} + {terms(self.c[i], 'u')} + ({terms(self.p[i], 'u')}) * x0"
            lines.append(
                f"constraint r{i}: {scale} * ({left}) {'==' if self.is_equality[i] else '<='} {scale * self.limit[i]}"
            )
        goal = f"{terms(self.cost_x, 'x')} + {terms(self.cost_y / self.y_scale, 'y')} + {terms(self.cost_u, 'u')} + {self.constant}"
        return "\n".join([*lines, f"{'minimize' if self.sign > 0 else 'maximize'} {goal}"])

    def scenarios(self):
        if self.kind in ("binary", "integer"):
            points = map(np.array, itertools.product(range(self.low, self.high + 1), repeat=3))
            return [point for point in points if (self.shape @ point <= self.shape_limit).all()]
        return vertices(
            np.vstack([self.shape, np.eye(3), -np.eye(3)]),
            np.concatenate([self.shape_limit, [self.high] * 3, [-self.low] * 3]),
        )

    def optimum(self):
        """One program with a copy of the recourse for every scenario; None if it is infeasible."""
        scenarios = self.scenarios()
        width, constraints = 3 + 3 * len(scenarios), []
        for number, u in enumerate(scenarios):
            matrix = np.zeros((5, width))
            matrix[:4, :2], matrix[4, 2] = self.a, -1
            matrix[:4, 0] += self.p @ u
            matrix[:, 3 + 3 * number : 6 + 3 * number] = np.vstack([self.b, self.sign * self.cost_y])
            high = np.append(self.limit - self.c @ u, -self.sign * self.cost_u @ u)
            constraints.append(
                LinearConstraint(matrix, np.where(np.append(self.is_equality, False), high, -np.inf), high)
            )
        found = milp(
            np.pad([*(self.sign * self.cost_x), 1], (0, width - 3)),
            constraints=constraints,
            bounds=Bounds([-3, 0, -np.inf] + [-4] * (width - 3), [3, 2, np.inf] + [6] * (width - 3)),
            integrality=[0, 1, 0] + [self.whole_recourse, 0, 0] * len(scenarios),
            options={"mip_rel_gap": 0},
        )
        return self.sign * found.fun + self.constant if found.success else None


@dataclass
class RandomOffer:
    """Ramp-limited units and a battery follow an instruction, in kW a step."""

    seed: int
    steps: int

    def __post_init__(self):
        chance = np.random.default_rng(self.seed)
        self.size, self.up, self.down = (
            chance.integers(3, 10, 2) * 100,
            chance.integers(5, 30, 2) * 10,
            chance.integers(5, 30, 2) * 10,
        )
        self.power, self.energy = chance.integers(0, 4) * 40, chance.integers(1, 5) * 50
        self.load, self.weight = chance.integers(0, 10, self.steps) * 10, chance.choice([0.5, 1, 3])

    def source(self):
        return f"""
            time(horizon = {self.steps} h, step = 1 h)
            param load[t] = {self.load.tolist()}
            decide high
            decide low
            decide rise in 0 .. high - low
            decide fall in 0 .. high - low
            var p[i in 1 .. 2, t] in 0 .. {self.size.tolist()}[i]
            var battery[t] in {-self.power} .. {self.power}
            var level[t] in 0 .. {2 * self.energy} before {self.energy}
            uncertainty orders {{
              uncertain order[t] in low .. high
              constraint moves[t if t > 1]: -fall <= order[t] - order[t - 1] <= rise
            }}
            constraint ramps[i in 1 .. 2, t if t > 1]: -{self.down.tolist()}[i] <= p[i, t] - p[i, t - 1] <= {self.up.tolist()}[i]
            constraint stored[t]: level[t] == level[t - 1] - battery[t]
            constraint follows[t]: p[1, t] + p[2, t] + battery[t] == order[t] + load[t]
            maximize high - low + {self.weight} * (rise + fall)
        """

    def widest(self, rise, fall, low=(-np.inf, np.inf), span=(0, np.inf)):
        """The widest range for these shares of it as ramps, over all vertices; None if there is none."""
        count, eye = self.steps, np.eye(self.steps)
        change = np.diff(eye, axis=0)
        paths = vertices(
            np.vstack([eye, -eye, change, -change]),
            np.repeat([1, 0, rise, fall], [count, count, count - 1, count - 1]),
        )
        width, constraints = 2 + 3 * count * len(paths), []
        for number, path in enumerate(paths):
            own = np.block(
                [
                    [eye, eye, eye],
                    [np.kron(np.eye(2, 3), change)],
                    [0 * eye, 0 * eye, np.tril(np.ones((count, count)))],
                ]
            )
            matrix = np.zeros((len(own), width))
            matrix[:, 2 + 3 * count * number : 2 + 3 * count * (number + 1)] = own
            matrix[:count, 0], matrix[:count, 1] = -1, -path
            least = np.concatenate([self.load, np.repeat(-self.down, count - 1), [-self.energy] * count])
            constraints.append(
                LinearConstraint(
                    matrix,
                    least,
                    np.concatenate([self.load, np.repeat(self.up, count - 1), [self.energy] * count]),
                )
            )
        lows, highs = (
            np.tile(np.repeat(ends, count), len(paths))
            for ends in ([0, 0, -self.power], [*self.size, self.power])
        )
        found = milp(
            -np.eye(width)[1],
            constraints=constraints,
            bounds=Bounds([low[0], span[0], *lows], [low[1], span[1], *highs]),
        )
        return -found.fun if found.success else None
