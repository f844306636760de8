"""The studies behind dmdtorch-reproduce. Each is a function from a `Lab` to its `Findings`.

They serve that command and its configs, and are not public.
"""
