"""A policy: its network, the head that turns outputs into a control, and the scales of both."""
