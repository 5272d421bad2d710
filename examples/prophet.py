"""PRoPHET (Lindgren, Doria and Schelén, 2003), with the constants of its paper.

sidehop emulate --policy examples/prophet.py:Prophet,epidemic
"""

from sidehop import Copy, ForwardingPolicy

P_INIT = 0.75
BETA = 0.25
GAMMA = 0.98


class Prophet(ForwardingPolicy):
    """A copy goes to each peer that is likelier than this device to reach its subscriber."""

    def __init__(self, unit_s: float = 30.0) -> None:
        self.unit_s = unit_s
        self.chances: dict[str, float] = {}
        """The delivery predictability for each node."""
        self.aged_s: float | None = None
        self.likelier: dict[str, set[str]] = {}
        """For each peer, the nodes that it was likelier to reach when the two last met."""

    def tell(self, peer: str) -> dict[str, float]:
        self.age()
        return self.chances

    def hear(self, peer: str, told: dict[str, float]) -> None:
        self.age()
        chances = self.chances
        self.likelier[peer] = {node for node, theirs in told.items() if theirs > chances.get(node, 0.0)}
        self.raise_chance(peer, P_INIT)
        for node, theirs in told.items():
            if node != self.node:
                self.raise_chance(node, chances[peer] * theirs * BETA)

    def gives(self, copy: Copy, peer: str) -> bool:
        return copy.subscriber in self.likelier[peer]

    def raise_chance(self, node: str, share: float) -> None:
        old = self.chances.get(node, 0.0)
        self.chances[node] = old + (1 - old) * share

    def age(self) -> None:
        if self.aged_s is not None and self.now_s > self.aged_s:
            factor = GAMMA ** ((self.now_s - self.aged_s) / self.unit_s)
            self.chances = {node: chance * factor for node, chance in self.chances.items()}
        self.aged_s = self.now_s
