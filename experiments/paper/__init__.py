"""The results of Park and Sohn's paper, under both samplers. Run `python -m experiments.paper --help`."""
