"""Hard cases that are too rare in the broad prior to be learned well. Training ends on more of them.

Each replaces some of the prior's choices, which `Dice.unless` names. `unchanged` is the weight of having no
break, against about 70 for having some.
"""

from typing import Any

WEIGHTED = {"counts": 4, "noise": 2, "votes": 3, "samples": 1}

EMPHASES: dict[str, dict[str, Any]] = {
    "busy spells": {
        "weight": 22,
        "untidiness": 0.0,
        "forms": {"binary": 5, "counts": 1},
        "busy": 1,
        "unchanged": 240,
    },
    "a gap in time": {"weight": 12, "untidiness": 0.3, "gap": 1, "slow change": 0.7, "unchanged": 200},
    "a step on steady drift": {
        "weight": 11,
        "untidiness": 0.7,
        "forms": WEIGHTED,
        "drifting": 1,
        "lesser events": 0,
        "lagging": 0.5,
        "small": 0.3,
        "unchanged": 25,
    },
    "a small step on a smooth trend": {
        "weight": 19,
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
        "weight": 6,
        "untidiness": 0.7,
        "forms": {"binary": 2, "exact": 2, "votes": 2},
        "hopping": 1,
        "lesser events": 0,
        "lagging": 0.5,
        "unchanged": 25,
    },
    "turnover": {"weight": 12, "untidiness": 0.0, "absences": 1, "sticky": 0.6, "unchanged": 70},
    "sticky ties": {"weight": 18, "untidiness": 0.0, "forms": {"binary": 1}, "sticky": 1, "unchanged": 25},
}
