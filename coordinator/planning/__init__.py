"""The storage problem and its solver: pure functions on numpy. Begin with `problem.py`, then `solver/`.

Equation numbers are those of Wang, Wu, Xie and Lu, "Joint storage assignment for D2D offloading systems".
"""
