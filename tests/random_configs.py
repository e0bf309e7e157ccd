"""Seeded random valid configs of the six models, small enough to enumerate, and often in a corner."""

from itertools import count, product

import numpy as np

from jaxrel.config import load_config

DISCRETE = ("inspected_unit", "crew_standby", "k_out_of_n")
MODELS = ("vacation_standby", "vacation_unit", "replacement_standby", *DISCRETE)


class Maker:
    def __init__(self, model, seed):
        self.rng, self.discrete = np.random.default_rng([MODELS.index(model), *seed]), model in DISCRETE
        self.loses = self.chance(0.75)

    def chance(self, probability):
        return bool(self.rng.random() < probability)

    def between(self, low, high):
        return int(self.rng.integers(low, high + 1))

    def order(self):
        return int(self.rng.choice([1, 2, 3], p=[0.35, 0.45, 0.2]))

    def weights(self, *shape):
        """Positive numbers, a third of them replaced by 0."""
        return self.rng.uniform(0.2, 1, shape) * (self.rng.random(shape) < 2 / 3)

    def rows(self, height, width, closed=()):
        """A stochastic matrix whose `closed` columns are 0."""
        weights = self.weights(height, width)
        weights[:, list(closed)] = 0
        weights[:, 0] += ~weights.any(axis=1)
        return weights / weights.sum(axis=1, keepdims=True)

    def time(self, order=None):
        order = order or self.order()
        weights = self.weights(order, order + 1)
        weights[np.arange(order), np.arange(order) + 1] += 0.3  # on to the next phase and out, so that it ends
        if self.discrete:
            matrix = (weights / weights.sum(axis=1, keepdims=True))[:, :-1]
        else:
            matrix = weights[:, :-1] - np.diag(weights.sum(axis=1))
        return {"initial": self.rows(1, order)[0].tolist(), "matrix": matrix.tolist()}

    def failing_time(self, order=None):
        time = self.time(order)
        exits = self.discrete - np.sum(time["matrix"], axis=1)
        split = (exits * (exits > 1e-9))[:, None] * self.rows(len(exits), 2, closed=[] if self.loses else [1])
        return time | {"repairable": split[:, 0].tolist(), "non_repairable": split[:, 1].tolist()}

    def arrivals(self):
        order = self.order()
        hidden, arrival = self.weights(order, order), self.weights(order, order) + 0.3 * np.eye(order)
        hidden -= np.diag((hidden + arrival).sum(axis=1))
        return {"initial": self.rows(1, order)[0].tolist(), "hidden": hidden.tolist(), "arrival": arrival.tolist()}

    def cost(self, phases=None):
        return self.rng.uniform(0, 5, phases if phases and self.chance(0.7) else ()).tolist()

    def economics(self, config, scalars, by_phase=("wear", "repair", "maintenance")):
        costs = {name: self.cost() for name in ("revenue", "downtime", "per_unit", *scalars.split())}
        costs |= {name: self.cost(len(config[name]["matrix"])) for name in by_phase if name in config}
        return config | {"economics": {name: cost for name, cost in costs.items() if self.chance(0.9)}}

    def unit(self, least_minor=0):
        config = {"wear": self.failing_time()}
        order = len(config["wear"]["initial"])
        config["wear"]["minor"] = self.between(least_minor, order)
        if self.chance(0.75):
            effect = self.rows(order, order + 2, closed=[] if self.loses else [-1])
            config["shock"] = self.time() | {
                "fatal": float(self.rng.choice([0, 0.1, 0.4, 1], p=[0.2, 0.4, 0.3, 0.1])) * self.loses,
                "wear_matrix": effect[:, :order].tolist(),
                "wear_repairable": effect[:, -2].tolist(),
                "wear_non_repairable": effect[:, -1].tolist(),
            }
        if self.chance(0.6):
            order = self.order()
            matrix = self.rows(order, order + 1, closed=[] if self.loses else [-1])[:, :-1]
            config["damage"] = {"matrix": matrix.tolist(), "minor": self.between(least_minor, order)}
        return config

    def workshop(self, most_units):
        config = self.unit() | {"repair": self.time(), "policy": {"units": self.between(1, most_units)}}
        if self.chance(0.75):
            config |= {"inspection": self.time(), "maintenance": self.time()}
            if self.chance(0.5):
                config["policy"]["preventive"] = self.chance(0.6)
        return config

    def vacation_standby(self):
        config = self.workshop(most_units=4)
        if self.chance(0.8):
            config["vacation"] = self.time()
            config["policy"]["threshold"] = self.between(1, config["policy"]["units"])
        scalars = "crew crew_away per_return per_repair per_maintenance"
        return self.economics(config, scalars, ("wear", "damage", "repair", "maintenance"))

    def vacation_unit(self):
        order = self.between(1, 5)
        minor = self.between(0, order)
        wear = self.failing_time(order) | {"minor": minor, "moderate": self.between(0, order - minor)}
        config = {"wear": wear, "vacation": self.time(), "repair": self.time()}
        if self.chance(0.8):
            config["shock"] = self.failing_time()
        if self.chance(0.8):
            config |= {"maintenance": self.time(), "policy": {"preventive": self.chance(0.8)}}
        return self.economics(config, "crew per_return per_repair per_maintenance")

    def replacement_standby(self):
        units = self.between(1, 5)
        config = {name: self.arrivals() for name in ("online_shock", "standby_shock", "inspection")}
        config["policy"] = {"units": units, "replace_at": self.between(1, units)}
        return self.economics(config, "per_inspection per_restart")

    def job(self, **seen):
        time = self.time()
        listed = {key: phases for key, phases in seen.items() if phases != [0]}
        return time | listed | {"cost": self.cost(len(time["initial"]))}

    def partition(self, phases):
        labels = self.rng.integers(0, 3, len(phases))
        return [np.compress(labels == label, phases).tolist() for label in np.unique(labels)]

    def inspected_unit(self):
        config = self.unit(least_minor=1) | {"inspection": self.time()}
        wear, damage = (len(config.get(name, {"matrix": [[1]]})["matrix"]) for name in ("wear", "damage"))
        config["repair"] = [self.job(wear=phases) for phases in self.partition(range(1, wear + 1))]
        seen = product(*([[0], *self.partition(range(2, order + 1))] for order in (wear, damage)))
        if tables := [self.job(wear=worn, damage=damaged) for worn, damaged in seen][1:]:
            config["maintenance"] = tables
        return self.economics(config, "wear_minor wear_major per_repair per_maintenance", ())

    def crew_standby(self):
        config = self.workshop(most_units=4)
        config["policy"]["crew"] = [self.between(1, left) for left in range(1, config["policy"]["units"] + 1)]
        if self.chance(0.6):
            config |= {"standby": {"failure": float(self.rng.choice([0, 0.1, 0.3, 1]))}, "standby_repair": self.time()}
        scalars = "crew per_repair per_maintenance per_standby_repair"
        return self.economics(config, scalars, ("wear", "repair", "maintenance", "standby_repair"))

    def k_out_of_n(self):
        config = self.workshop(most_units=3)
        config["policy"]["required"] = self.between(1, config["policy"]["units"])
        return self.economics(config, "crew per_repair per_maintenance")


def random_config(model, seed, most_states=120):
    for attempt in count():
        config = {"model": model, **getattr(Maker(model, (seed, attempt)), model)()}
        loaded = load_config(config)
        if loaded.model.describe(loaded.sections).size <= most_states:
            return config
