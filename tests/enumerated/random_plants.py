"""Seeded random plants over the keys of the components model, each with its own test of being up."""

DIAGRAMS = {
    1: [("a", lambda down: not down)],
    2: [("a and b", lambda down: not down), ("a or b", lambda down: len(down) < 2)],
    3: [
        ("at_least(2, a, b, c)", lambda down: len(down) < 2),
        ("a and b or a and c", lambda down: "a" not in down and len(down) < 2),
    ],
}


def random_plant(draw):
    def time(mean):
        mean *= draw.uniform(0.5, 2)
        if draw.random() < 0.2:
            return {"family": "hyperexponential", "weights": [0.3, 0.7], "means": [mean / 3, mean]}
        return {"family": "erlang", "phases": draw.choice([1, 1, 2]), "mean": mean}

    def mode():
        tested = {"test_every": draw.choice([2, 3, 6]), "per_test": draw.random()} if draw.random() < 0.6 else {}
        return {"rate": draw.uniform(0.05, 0.3), "beta": draw.choice([0, 0.3]), **tested}

    groups = {}
    for name in "abc"[: draw.choice([1, 2, 2, 3])]:
        units = draw.choice([1, 2, 2, 3])
        running = draw.randint(1, units)
        group = {"units": units, "running": running, "needed": draw.randint(1, running)}
        group |= {key: draw.random() for key in ("upkeep", "per_repair", "per_overhaul", "per_replacement")}
        options = [
            (0.7, "life", time(5)),
            (0.6, "mode", [mode() for _ in range(draw.randint(1, 2))]),
            (0.9, "repair", time(1)),
            (0.4, "standby_rate", 0.07),
            (0.6, "fails_to_start", 0.2),
            (0.7, "crew", draw.choice("xxy")),
            (0.4, "store", "s"),
            (0.25, "overhaul_every", draw.choice([3, 4])),
            (0.15, "replace_at", 4.0),
        ]
        for chance, key, value in options:
            if draw.random() < chance and ("repair" in group or key not in ("crew", "store")):
                group[key] = value
        groups[name] = group
    up, is_up = draw.choice(DIAGRAMS[len(groups)])
    config = {"group": groups, "up": up, "stop_when_down": draw.random() < 0.3, "crew": {}, "store": {}}
    for crew in "yx":
        if served := [name for name, group in groups.items() if group.get("crew") == crew]:
            priority = draw.sample(served, len(served))
            config["crew"][crew] = {"size": draw.choice([1, 1, 2]), "priority": priority, "wage": draw.random()}
    if any("store" in group for group in groups.values()):
        config["store"]["s"] = {"stock": draw.randint(0, 2), "lead_time": time(2), "holding": 0.3, "per_part": 0.7}
    return config | {"economics": {"revenue": 3.0, "downtime": 7.0}}, is_up
