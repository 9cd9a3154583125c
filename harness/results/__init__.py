"""Stored results: their schemas, and reading and writing them.

`schema` defines result.json, and `folder` writes a result without losing an earlier one, through `atomic`. `tables`,
`stimulus_file` and `sofa` write the other files, and `formatting` turns numbers into text.
"""
