"""The `adaptive` policy. Each copy has a worth: the segments that it should spare the origin.

`reach.py` says who gets to whom, and `coverage.py` what a copy adds to the others. From them `placement.py`
chooses the seeds, `relay_choice.py` the relays, and `worth_updates.py` tells each device what to evict first.
"""
