"""From a scenario file to its cases: rigs x levels x methods x varied keys, with metrics, limits and claims.

`schema` defines the file's keys. `rigs` and `methods` expand the rigs and the methods into their variants, and `load`
combines those into cases. `case` defines a case and the expanded scenario, and selects cases by their keys. `claims`
evaluates the file's figures and claims on the results.
"""
