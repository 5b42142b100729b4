"""Scan two real recordings from their signals, and compare the breaks with their known changes.

    HMTM_DATA_DIR=... python -m experiments.signals

The exit status is 1 if a known change is missed. The recordings are in the subfolder more-changes:

activities_recurring  45 body-worn sensor channels; three activities, spliced. UCI Daily and Sports
                      Activities; Altun, Barshan and Tuncel 2010; CC BY 4.0.
eeg_eyes              64 EEG channels at 8-13 Hz; eyes open, then closed. PhysioNet EEG Motor
                      Movement/Imagery; Schalk et al. 2004; ODC-By 1.0.
"""

import json
import os
import sys
from pathlib import Path

import numpy as np

import hmtm_jax as hmtm
from experiments.churn.known import score

# Closing the eyes raises the amplitude of the alpha rhythm, which correlations divide out.
RECORDINGS = {"activities_recurring": "correlation", "eeg_eyes": "covariance"}


def main() -> int:
    if not os.environ.get("HMTM_DATA_DIR"):
        sys.exit("Set HMTM_DATA_DIR to the folder that holds more-changes.")
    folder = Path(os.environ["HMTM_DATA_DIR"]) / "more-changes"
    truths, missed = json.loads((folder / "truth.json").read_text()), 0
    print("| Recording | Ties | Known changes | Breaks | Found | False alarms |")
    print("| --- | --- | --- | --- | --- | --- |")
    for name, measure in RECORDINGS.items():
        with np.load(path := folder / f"{name}.npz") as stored:
            network = hmtm.read(path, variable="signals", signals=measure, every=int(stored["window"]))
        breaks = hmtm.scan(network).break_index
        known = [change["index"] for change in truths[name]["certain"]]
        found, false = score(breaks, truths[name])
        missed += len(known) - found
        print(f"| {name} | {measure} | {known} | {breaks} | {found} of {len(known)} | {false} |")
    return int(missed > 0)


if __name__ == "__main__":
    sys.exit(main())
