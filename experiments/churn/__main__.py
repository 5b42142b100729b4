"""How often `scan`, and so the default `fit`, is right, beside `ruptures`.

    python -m experiments.churn [PART ...] [--seeds 50] [--first-seed 1000] [--folder DIR] [--before CHECKOUT]

The real networks are in --folder, or in known-changes, more-changes and cycles under HMTM_DATA_DIR. It
needs the `experiments` extra.
"""

import argparse
import os
from functools import partial
from pathlib import Path

from experiments.churn import real, simulated
from experiments.churn.speed import speed

REAL = {"real": real.changes, "swaps": real.swaps, "periods": real.periods}
SIMULATED = {
    "planted": simulated.with_breaks,
    "unchanged": simulated.unchanged,
    "designs": simulated.designs,
    "recurring": simulated.recurring,
}


def main() -> None:
    parts = [*REAL, *SIMULATED, "speed"]
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("parts", nargs="*", default=parts, help=", ".join(parts))
    parser.add_argument("--seeds", type=int, default=50)
    parser.add_argument("--first-seed", type=int, default=1000, help="the method was developed on lower ones")
    parser.add_argument("--folder", type=Path)
    parser.add_argument("--before", type=Path, help="a checkout of another version, to time beside this one")
    args = parser.parse_args()
    shared = [
        Path(os.environ.get("HMTM_DATA_DIR", ""), name)
        for name in ("known-changes", "more-changes", "cycles")
    ]
    folders = [
        folder for folder in ([args.folder] if args.folder else shared) if (folder / "truth.json").exists()
    ]
    seeds = range(args.first_seed, args.first_seed + args.seeds)
    studies = {name: partial(study, seeds) for name, study in SIMULATED.items()}
    studies |= {name: partial(study, folders) for name, study in REAL.items()}
    studies["speed"] = partial(speed, folders, args.before)
    for part in args.parts:
        if part in REAL and not folders:
            print(f"\n{part}: skipped, since neither --folder nor HMTM_DATA_DIR leads to the real networks")
            continue
        for table in studies[part]():
            print(f"\n{part}\n{table.to_string()}", flush=True)


if __name__ == "__main__":
    main()
