"""The default model's chain, by reversible jumps (Green, 1995).

A member is a source, an artefact or a dipole of the noise. Given the courses, the patterns integrate out,
and `patterns` moves the members' places. Given the patterns, the courses integrate out, and `births` changes
their number.
"""
