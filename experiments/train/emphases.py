"""Hard cases that are too rare in the broad prior to be learned well. Training ends on more of them.

Each replaces some of the prior's choices, which `Dice.unless` names. `unchanged` is the weight of having no
break, against about 70 for having some. `shards` counts the files of examples.
"""

from typing import Any

WEIGHTED = {"counts": 4, "noise": 2, "votes": 3, "samples": 1}

EMPHASES: dict[str, dict[str, Any]] = {
    "busy spells": {
        "shards": 9,
        "untidiness": 0.0,
        "forms": {"binary": 5, "counts": 1},
        "busy": 1,
        "unchanged": 240,
    },
    "a gap in time": {"shards": 11, "untidiness": 0.3, "gap": 1, "slow change": 0.7, "unchanged": 200},
    "a step on steady drift": {
        "shards": 5,
        "untidiness": 0.7,
        "forms": WEIGHTED,
        "drifting": 1,
        "lesser events": 0,
        "lagging": 0.5,
        "small": 0.3,
        "unchanged": 25,
    },
    "a small step on a smooth trend": {
        "shards": 8,
        "untidiness": 0.0,
        "forms": {"counts": 1, "noise": 1},
        "drifting": 1,
        "precise": True,
        "contrast": (0.02, 0.8),
        "changes": {"move": 3, "split": 1, "merge": 1, "swap": 1},
        "sticky": 0,
        "small": 0.3,
        "unchanged": 35,
    },
    "a step among changes of side": {
        "shards": 3,
        "untidiness": 0.7,
        "forms": {"binary": 2, "exact": 2, "votes": 2},
        "hopping": 1,
        "lesser events": 0,
        "lagging": 0.5,
        "unchanged": 25,
    },
    "turnover": {"shards": 5, "untidiness": 0.0, "absences": 1, "sticky": 0.6, "unchanged": 70},
    "sticky ties": {"shards": 10, "untidiness": 0.0, "forms": {"binary": 1}, "sticky": 1, "unchanged": 25},
    "covariates": {
        "shards": 13,
        "untidiness": 0.0,
        "forms": {"binary": 1, "noise": 1},
        "covariates": 1,
        "structured covariates": True,
        "sticky": 0.5,
        "unchanged": 70,
    },
    "brief regimes": {"shards": 4, "untidiness": 0.0, "brief": True, "unchanged": 5},
    "few layers": {"shards": 4, "untidiness": 0.0, "lengths": {(7, 18): 1}, "sticky": 0.7, "unchanged": 40},
    "groups that follow a cycle": {
        "shards": 4,
        "untidiness": 0.0,
        "lengths": {(28, 72): 1},
        "cycle": 1,
        "regrouped": True,
        "sticky": 0.1,
    },
    "a halt, perhaps in a cycle": {
        "shards": 3,
        "untidiness": 0.7,
        "lengths": {(24, 80): 1},
        "forms": {"binary": 1, "counts": 2},
        "cycle": 0.6,
        "halt": True,
        "unchanged": 150,
    },
    "large and sparse": {
        "shards": 8,
        "sparse": True,
        "untidiness": 0.7,
        "lengths": {(16, 72): 1},
        "forms": {"counts": 1},
        "gap": 0,
        "smallest": 0.05,
        "lesser events": 0.2,
        "hopping": False,
        "unchanged": 70,
    },
}
