"""One device: subscriber, seed and relay at once.

To follow a request, read `subscriber`, `encounters`, `transfers` and `fetcher`, in that order.
`device` wires the parts together, `ports` is all they know of the world, and `adapters` is the real world.
"""
