"""The `adaptive` policy. Each copy has a worth: the segments that it should spare the origin.

`reach` says who gets to whom, and `inventory` who has what. From them `siting` places the seeds,
`appraising` tells each device what its copies are worth, and `bidding` what a pick-up would be worth.
"""
