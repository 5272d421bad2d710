"""The organiser's side: who is in the fleet, what is published, and who stores it.

`coordinator.py` wires the parts together. `policies/` makes the plan from `estimates/`, `orders/` carries
it out, and `adapters/` puts it all on disk and on the network.
"""
