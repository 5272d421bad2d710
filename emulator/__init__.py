"""The real agents and coordinator in one process. Only time, radio, links and disk are virtual.

`run.py` plays a scenario (`scenario/`) on contacts (`traces/`) in a virtual world (`world/`), and
gives `results/`. `sweeps/` makes many runs.
"""
