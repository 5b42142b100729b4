"""Train the judge on simulated networks, and write its weights into the package.

    python -m experiments.train [--networks 36000] [--out hmtm_jax/churn/weights.npz] [--keep FOLDER]

It is seeded, and takes about 50 minutes on two cores. `--keep` saves the examples, and reads them again in
a later run: empty that folder after changing what made them.
"""

import argparse
import tempfile
from pathlib import Path

from experiments.train.workers import NETWORKS, train
from hmtm_jax.churn import judge


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--networks", type=int, default=NETWORKS)
    parser.add_argument("--out", type=Path, default=judge.WEIGHTS)
    parser.add_argument("--keep", type=Path)
    args = parser.parse_args()
    with tempfile.TemporaryDirectory() as scratch:
        train(args.networks, args.out, args.keep or Path(scratch))


if __name__ == "__main__":
    main()
