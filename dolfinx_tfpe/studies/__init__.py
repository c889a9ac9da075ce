"""What takes one run or many: solve, refine, converge, sweep and fit."""
