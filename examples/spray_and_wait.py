"""Binary Spray and Wait (Spyropoulos, Psounis and Raghavendra, 2005).

sidehop emulate --policy examples/spray_and_wait.py:SprayAndWait,epidemic
"""

from sidehop import Copy, ForwardingPolicy


class SprayAndWait(ForwardingPolicy):
    """A copy holds tokens, and gives half to each new carrier. With one left, it waits for its subscriber."""

    def __init__(self, copies: int = 6) -> None:
        self.copies = copies

    def start(self, copy: Copy) -> None:
        copy.state["tokens"] = self.copies

    def gives(self, copy: Copy, peer: str) -> bool:
        return bool(copy.state["tokens"] > 1)

    def hand_over(self, copy: Copy, given: Copy, peer: str) -> None:
        given.state["tokens"] = copy.state["tokens"] // 2
        copy.state["tokens"] -= given.state["tokens"]
