"""Distributed estimates: a value at every location, and no claim that any is a source.

`operator` is the linear filter that every kind of map comes down to. `hierarchy` learns our own.
`permutations` tests the maps of a group.
"""
