"""The default model: a few sources and artefacts in noise, each with one pattern and one course.

docs/inverse-method.md states it. `amounts` holds everything that it assumes, and `build` puts it together.
"""
