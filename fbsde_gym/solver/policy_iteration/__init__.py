"""Approximate policy iteration, for what a pathwise gradient cannot see: exits, jumps, kinks, choices and flat costs.

It compares controls by Q = the cost of one step of the true model + a learnt value after it. So it differentiates no
part of the model, and needs to know nothing of how a jump was written.
"""
