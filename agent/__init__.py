"""One device: subscriber, seed and relay at once.

To follow a request, read `requests/subscriber.py`, `peers/encounters.py`, `peers/transfers.py` and
`uplink/origin_fetcher.py`. `agent.py` wires the parts together, `ports.py` is all that they know of the
world, and `adapters/` is the real world.
"""
