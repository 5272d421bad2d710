"""The operator's side: who is in the fleet, what is published, and who stores it.

`coordinator` wires the parts together. `planner` renews the plan, `seeding` and `relaying` carry it out,
and `adapters` puts it all on disk and on the network.
"""
