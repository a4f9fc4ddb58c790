"""The plant's step, and a transformation of it for each feature. `problems/stacks.py` puts them in order."""
