class BrokenPromise(AssertionError):
    def __init__(self, number, what):
        super().__init__(f"promise {number} is broken: {what}")


def promise(number, holds, what):
    if not holds:
        raise BrokenPromise(number, what)
