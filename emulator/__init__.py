"""The real agents and coordinator in one process. Only time, radio, links and disk are virtual.

`run` plays a `scenario` on a `world`. The world's parts are `loop`, `radio`, `cellular` and `disk`.
"""
