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


# For each number of groups: blocks, and choices of `up` and of `output`.
EXPRESSIONS = {
    1: ({"k": "2 * a"}, ["a", "k"], ["a", "min(1.2, k)"]),
    2: ({"k": "a or b"}, ["a and b", "k", "a + b"], ["min(1.5, a + 0.5 * b)", "a * b + 0.2 * k", "max(a, b)"]),
    3: (
        {"k": "min(a, b)", "m": "k + c"},
        ["at_least(2, a, b, c)", "m", "a and b or a and c"],
        ["min(m, 1.3)", "0.6 * k + max(a, c)", "a * (b + c)"],
    ),
}


def equipped_plant(draw):
    """A random plant, with each key of wear, shocks, lost units, backups and the like added by chance."""

    def time(mean):
        mean *= draw.uniform(0.5, 2)
        if draw.random() < 0.15:
            return {"family": "hyperexponential", "weights": [0.3, 0.7], "means": [mean / 3, mean]}
        return {"family": "erlang", "phases": draw.choice([1, 1, 1, 2]), "mean": mean}

    def maybe(chance, table, /, **keys):
        if added := draw.random() < chance:
            table |= keys
        return added

    config, _ = random_plant(draw)
    groups = config["group"]
    for number, group in enumerate(groups.values()):
        others = "abc"[:number]
        backup = others and maybe(0.35, group, backs_up=draw.choice([" or ", " and "]).join(others))
        modes = group.setdefault("mode", [])
        maybe(0.5, group, capacity=draw.uniform(0.4, 1.2), price=draw.uniform(1, 3))
        if draw.random() < 0.3:
            modes.append({"shock": "z"})
            maybe(0.7, modes[-1], chance=0.6)
            maybe(0.3, modes[-1], test_every=3)
            config["shock"] = {"z": {"time": time(5)}}
        for mode in modes:
            if backup or group["running"] < group["units"]:
                maybe(1 if backup and "test_every" in mode else 0.4, mode, dormant=True)
            maybe(0.25, mode, repair=time(1))
            if "test_every" in mode:
                maybe(0.4, mode, first_test=draw.randint(1, mode["test_every"]))
        if maybe(0.25, group, scrap=0.3):
            maybe(0.85, group, resupply=time(2))
        if backup:
            for key in ("replace_at", "overhaul_every"):
                group.pop(key, None)
            if "life" in group:
                group["life"] = {"family": "exponential", "mean": draw.uniform(2, 8)}
        elif "life" in group and maybe(0.5, group, wear=[{"time": time(2)} for _ in range(draw.choice([1, 1, 2]))]):
            maybe(0.6, group["wear"][-1], capacity=0.3)
            inspection = {"every": draw.choice([2, 3])} if draw.random() < 0.5 else {"time": time(2)}
            inspection |= {"from_stage": draw.randint(1, len(group["wear"])), "per_inspection": draw.random()}
            maybe(0.7, group, inspection=inspection, per_service=draw.random())
        if {"inspection", "overhaul_every", "replace_at"} & set(group):
            maybe(0.7, group, service=time(0.5))
        if "crew" in group and any("repair" in mode for mode in modes) and draw.random() < 0.2:
            del group["repair"]
    for crew in config["crew"].values():
        away = draw.choice([{}, {"threshold": 1}, {"call_out": time(1)}, {"vacation": time(1)}])
        if away:
            crew |= away | {"per_visit": draw.random()}
            maybe(0.4 * (sum(groups[name]["units"] for name in crew["priority"]) > 1), crew, threshold=2)
    blocks, ups, outputs = EXPRESSIONS[len(groups)]
    config |= {"block": blocks, "up": draw.choice(ups)}
    if maybe(0.6, config, output=draw.choice(outputs)):
        config["economics"]["per_output"] = 2.0
        if draw.random() < 0.5:
            del config["up"]
    maybe(0.2, config, grace=time(0.5))
    maybe(0.15, config, max_failed=draw.randint(1, 3))
    return {"model": "components", **config}
